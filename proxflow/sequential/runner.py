"""Runs one request many times, with other parameter values or from other starts, and chooses how only once."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from api_schemas.initial import InitialLaw, StationaryLaw
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities import METHODS
from proxflow.outputs.solution import Solution
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.planning.stiffness import Stiffness, reused_plan
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.choice import FILTERS, Kept, Outcome, attempt, check_filter, run_filter, suited_filters
from proxflow.sequential.collectors import LikelihoodCollector, ResultCollector
from proxflow.sequential.filters.base import UnsuitedError
from proxflow.sequential.forecast import Forecast
from proxflow.sequential.long_run import find_long_run
from proxflow.sequential.loop import run_through
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Timeline


class Choices(NamedTuple):
    """What the first run settled. It is plain data, for another process too."""

    filter: str | None = None
    schemes: tuple[Scheme, ...] = ()


class Likelihood(NamedTuple):
    """A run's log likelihood, with its standard error and whether to trust it."""

    log: float
    stderr: float
    warnings: list[Notice]
    """There is one if the filter may have lost the track."""
    rejected: list[Array]
    """For each sensor, whether its gate turned each row into a gap."""

    @property
    def is_trusted(self) -> bool:
        return not self.warnings


class Runner:
    """Solves a model again and again, by the `Choices` of its first run.

    `values` are those of the model's free parameters, and `start` stands in for the request's initial law.
    """

    def __init__(self, model: Model, run: Run, choices: Choices | None = None) -> None:
        self._model = model
        self._run = run
        self._choices = choices or Choices()
        self._planned: tuple[Analysis, Plan] | None = None

    @property
    def choices(self) -> Choices:
        if self._planned and not self._choices.schemes:  # Only a forecast that runs again pays for its scheme.
            analysis, plan = self._planned
            self._choices = Choices(None, (Scheme.of(plan, Stiffness(analysis).at_start()),))
        return self._choices

    def solve(self, values: Mapping[str, float] | None = None, start: InitialLaw | None = None) -> Solution:
        scenario = self._scenario(values, start, likelihood_only=False)
        if not scenario.sensors:
            return self._forecast(scenario, ResultCollector).solution()
        outcome = self._filter(scenario, partial(ResultCollector, scenario), likelihood_only=False)
        return outcome.collector.solution(*outcome.warnings)

    def likelihood(self, values: Mapping[str, float] | None = None, start: InitialLaw | None = None) -> Likelihood:
        """Runs the filter with no outputs, no history and no forecast."""
        scenario = self._scenario(values, start, likelihood_only=True)
        outcome = self._filter(scenario, partial(LikelihoodCollector, scenario.sensors), likelihood_only=True)
        readings = outcome.readings
        rejected = [log.rejected for log in readings.by_sensor.values()]
        return Likelihood(readings.total, readings.stderr, outcome.warnings, rejected)

    def trial(self, values: Mapping[str, float]) -> tuple[Array, float]:
        """Each reading's log likelihood, and the standard error of their sum, with no check for a lost track."""
        scenario = self._scenario(values, None, likelihood_only=True)
        name, schemes = self.choices
        if need := (kind := FILTERS[name or "particle"]).objection(scenario):
            raise UnsuitedError(f"`{name}` needs {need}.")
        filter = kind(scenario, Setup(self._run, schemes, likelihood_only=True, predicts=False))
        readings = attempt(filter, LikelihoodCollector(scenario.sensors)).readings
        return readings.logs, readings.stderr

    def is_compiled(self, values: Mapping[str, float]) -> bool:
        """Whether a trial takes no turn through Python for each reading."""
        if self.choices.filter != "kalman":
            return False
        filter = FILTERS["kalman"](
            self._scenario(values, None, likelihood_only=True), Setup(self._run, likelihood_only=True)
        )
        return filter.run_compiled(filter.start(), Timeline(filter.scenario, detailed=False)) is not None

    def collect(self, values: Mapping[str, float], collector: Callable[[Scenario], Kept], history: bool) -> Kept:
        """The outputs, with no check for a lost track."""
        scenario = self._scenario(values, None, likelihood_only=False)
        name, _ = self.choices
        if not scenario.sensors:
            return self._forecast(scenario, collector)
        filter = FILTERS[name or "particle"](scenario, Setup(self._run, self.choices.schemes, history=history))
        return attempt(filter, collector(scenario)).collector

    def _scenario(
        self, values: Mapping[str, float] | None, start: InitialLaw | None, likelihood_only: bool
    ) -> Scenario:
        return started(self._model, self._run, values, start, likelihood_only)

    def _filter(self, scenario: Scenario, collect: Callable[[], Kept], likelihood_only: bool) -> Outcome[Kept]:
        name, schemes = self.choices
        kinds = [FILTERS[name]] if name else suited_filters(self._model.generic(scenario))
        if self._model.free:  # At a value of 0, a filter that suits all others may have nothing to hold.
            kinds = [kind for kind in kinds if not kind.objection(scenario)] or [FILTERS["particle"]]
        outcome = run_filter(scenario, Setup(self._run, schemes, likelihood_only=likelihood_only), collect, kinds)
        self._choices = Choices(outcome.filter.name, schemes or tuple(outcome.filter.schemes))
        return outcome

    def _forecast(self, scenario: Scenario, collect: Callable[[Scenario], Kept]) -> Kept:
        """Runs a scenario that has no readings."""
        method = METHODS[scenario.request.method.type](scenario)
        analysis = Analysis(scenario, method.system, self._run)

        def follow(plan: Plan) -> Kept:
            collector = collect(scenario)
            run_through(Forecast(scenario, Setup(self._run), method, plan), collector)
            self._planned = self._planned or (analysis, plan)
            return collector

        schemes = self.choices.schemes
        return follow_plan(analysis, reused_plan(analysis, schemes[0]) if schemes else None, follow)


def started(
    model: Model,
    run: Run,
    values: Mapping[str, float] | None = None,
    start: InitialLaw | None = None,
    likelihood_only: bool = True,
) -> Scenario:
    """The scenario at these values, with its start. A stationary start is found afresh for each set of values."""
    scenario = model.at(values, start)
    if isinstance(scenario.request.initial, StationaryLaw):
        scenario = model.at(values, start, find_long_run(scenario, run, likelihood_only))
        check_filter(scenario)
    return scenario
