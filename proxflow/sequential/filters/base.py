"""What a filter is: a belief about the state, which it predicts to each stop and updates by each reading."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.errors import SolveError
from proxflow.outputs.report import Output
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.scheme import Scheme
from proxflow.requests.scenario import Scenario
from proxflow.sequential.readings import Prediction, Reading, Series
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, Stop, Timeline

Moments = tuple[float, Array, Array]
"""A time, with the mean and the covariance then."""
Symptom = tuple[float, str]
"""The time at which a lost track first shows, and how."""
FORGETS = "a request with no `extremes` and nothing that is read at an event, since it does not keep each path's past"


class UnsuitedError(SolveError):
    """The filter has found that it cannot hold this law, so another should take the job."""


class Innovation(NamedTuple):
    """What came of one reading."""

    reading: Reading
    log_likelihood: float
    effective: float
    """The effective sample size afterwards."""
    prediction: Prediction | None
    shift: float = 0.0
    """How far the law moved, as a standard normal score, if it was to where hardly any mass had been."""
    is_conflict: bool = False
    """Whether it conflicts with the prior: some other state would explain it far better than the updated law does."""


class Records(NamedTuple):
    """What a run over some stops hands to the collector."""

    innovations: list[Innovation]
    history: list[Moments]
    series: Sequence[Series] = ()


class CompiledRun(NamedTuple):
    """A run from the start to a stop, as far as that stop's readings."""

    time: float
    belief: Any
    records: Records
    outputs: list[tuple[int, Any]]
    """The beliefs at the output times before it, with their indices."""


class Filter(ABC):
    """A recursive Bayesian filter. Its belief is a value of its own kind, which stands for the law of the state."""

    name: ClassVar[str]
    stretch = 16
    """The most stops in one `run`. Progress is reported between two, which is also the chance to cancel."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        self.scenario = scenario
        self.setup = setup

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        """What it needs and the scenario lacks, if anything."""
        return None

    @abstractmethod
    def start(self) -> Any:
        """The belief at the start time, after the events that are due then, unless they wait for a reading."""

    @abstractmethod
    def predict(self, belief: Any, stop: Stop) -> tuple[Any, list[Moments]]:
        """The belief at the stop, and the moments at the stop's `instants`."""

    @abstractmethod
    def update(self, belief: Any, reading: Reading) -> tuple[Any, Innovation]:
        """Conditions the belief on a reading, by Bayes' rule."""

    def change(self, belief: Any, change: Change) -> Any:
        """The belief after a `then`, or after timed events that waited for a reading.

        A filter whose `objection` refuses both is never given one, and need not override this.
        """
        raise AssertionError(f"{type(self).__name__} must refuse a scenario with changes, or else override `change`.")

    @abstractmethod
    def moments(self, belief: Any) -> tuple[Array, Array]: ...

    @abstractmethod
    def output(self, belief: Any, index: int) -> Output:
        """Paths that stand for the belief at an output time, and its density."""

    @abstractmethod
    def account(self, belief: Any) -> Account:
        """The diagnostics and warnings of the whole run, which has led to this belief."""

    @abstractmethod
    def launch(self) -> Ensemble:
        """Draws from the initial law, as the walls and events leave them at the start."""

    def run_compiled(self, belief: Any, timeline: Timeline) -> CompiledRun | None:
        """Goes through all the readings at once, if compiled code can give what `run` would."""
        return None

    def run(self, belief: Any, stops: list[Stop]) -> tuple[Any, Records]:
        records = Records([], [])
        for stop in stops:
            for change in stop.owed:
                belief = self.change(belief, change)
            belief, passed = self.predict(belief, stop)
            records.history.extend(passed)
            belief = self.arrive(belief, stop, records)
        return belief, records

    def arrive(self, belief: Any, stop: Stop, records: Records) -> Any:
        """Takes a predicted belief through what happens at the stop, and adds to the records."""
        for step in stop.steps:
            if isinstance(step, Change):
                belief = self.change(belief, step)
            elif outlier := self.rejection(belief, step):
                records.innovations.append(outlier)
            else:
                belief, innovation = self.update(belief, step)
                records.innovations.append(innovation)
        if stop.in_history:
            records.history.append((stop.time, *self.moments(belief)))
        return belief

    def report(self, stop: Stop) -> None:
        """Tells the run how far it has come."""
        first = self.scenario.request.start_time
        last = self.scenario.request.times[-1]
        self.setup.run.report(0.98 * (stop.time - first) / (last - first or 1))

    def rejection(self, belief: Any, reading: Reading) -> Innovation | None:
        """What comes of a reading if its sensor's gate turns it into a gap."""
        if reading.sensor.gate is None or not reading.count:
            return None
        _, found = self.update(belief, replace(reading, is_withheld=True))
        assert found.prediction
        return found if (np.abs(found.prediction.residuals) > reading.sensor.gate).any() else None

    def successor(self, belief: Any, stop: Stop) -> "tuple[Filter, Any] | None":
        """Another filter and its belief, if that is to take over for the way to this stop, or for its output."""
        return None

    @property
    def schemes(self) -> Sequence[Scheme]:
        """The schemes that it has used, for a later run."""
        return ()

    def can_lose_track(self) -> bool:
        """Whether it may have diverged from the true law. One that holds the whole law is spared the usual tests."""
        return True

    def own_symptoms(self) -> list[Symptom]:
        """For one that is spared them: any sign that the readings went beyond what it holds."""
        return []

    def needs_check(self) -> bool:
        """Whether its approximation may have spoiled the likelihood, with no sign in its residuals."""
        return False


def plain_stderr(offsets: Array) -> float:
    """The standard error of the mean of independent draws, from their offsets from it."""
    return float(np.linalg.norm(offsets) / len(offsets))
