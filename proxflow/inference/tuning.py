"""What a fit chooses at one point and then keeps for all values: the filters, their steps, and the gates' verdicts."""

from collections.abc import Sequence
from contextlib import suppress
from math import hypot, isclose
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.parts import Failure
from proxflow.common.run import Run
from proxflow.errors import RequestError, SolveError
from proxflow.inference.trials import Trial, thinned, ungated
from proxflow.requests.model import Model
from proxflow.sequential.passes.base import DeclinedError
from proxflow.sequential.passes.linear_likelihood import LinearLikelihood
from proxflow.sequential.runner import Choices, Likelihood, Runner


class Pilot(NamedTuple):
    """A run of each series that was free to choose. It is plain data, for a job's journal."""

    likelihoods: list[Likelihood]
    choices: list[Choices]
    work: float

    @property
    def gaps(self) -> list[list[Array]]:
        return [one.rejected for one in self.likelihoods]


class Tuning(NamedTuple):
    """A pilot's choices, and the quickest way to evaluate the likelihood under them."""

    pilot: Pilot
    series: list[Model]
    """They have gaps in place of the readings that their gates rejected."""
    noise: float
    """The standard error of one log likelihood."""
    compiled: list[LinearLikelihood]
    """One for each series, or none."""
    is_cheap: bool
    """Whether an evaluation takes no turn through Python for each reading."""
    was_wrong: bool
    """Whether the last tuning's compiled likelihoods disagree with this pilot."""

    @property
    def filters(self) -> list[str | None]:
        return [one.filter for one in self.pilot.choices]

    @property
    def rejected(self) -> Array:
        """A flag for each reading of each series."""
        return np.concatenate([rows for series in self.pilot.gaps for rows in series])

    def differs_from(self, other: "Tuning") -> bool:
        return self.was_wrong or self.filters != other.filters or not np.array_equal(self.rejected, other.rejected)


def run_pilot(series: list[Model], trial: Trial, paths: int, first: Choices, run: Run) -> Pilot | Failure:
    spent = run.work
    runners = [Runner(thinned(model, paths, seed), run, first) for model, seed in zip(series, trial.seeds, strict=True)]
    try:
        likelihoods = [runner.likelihood(trial.values) for runner in runners]
    except (RequestError, SolveError) as error:
        return Failure.of(error)
    return Pilot(likelihoods, [one.choices for one in runners], run.work - spent)


def tuned(given: list[Model], pilot: Pilot, trial: Trial, last: Tuning | None, run: Run) -> Tuning:
    """A compiled likelihood is used only while it agrees with each pilot."""
    series = list(map(ungated, given, pilot.gaps))
    is_gated = any(one.gate for model in given for one in model.given.sensors)
    compiled = last.compiled if last and not is_gated else []
    is_kalman = all(one.filter == "kalman" for one in pilot.choices)
    if was_wrong := not _agree(compiled, pilot, trial):
        compiled = []
    elif is_kalman and not compiled:
        with suppress(DeclinedError):
            compiled = [LinearLikelihood(model, trial.values, run, len(series)) for model in series]
        compiled = compiled if _agree(compiled, pilot, trial) else []
    runners = (Runner(model, run, choices) for model, choices in zip(series, pilot.choices, strict=True))
    is_cheap = bool(compiled) or all(runner.is_compiled(trial.values) for runner in runners)
    return Tuning(pilot, series, total_noise([one.stderr for one in pilot.likelihoods]), compiled, is_cheap, was_wrong)


def _agree(compiled: list[LinearLikelihood], pilot: Pilot, trial: Trial) -> bool:
    found = (one.logs(trial.values) for one in compiled)
    pairs = zip(found, pilot.likelihoods, strict=False)
    return all(logs is not None and isclose(logs.sum(), right.log, abs_tol=1e-7) for logs, right in pairs)


def total_noise(errors: Sequence[float]) -> float:
    """The standard error of a sum over the series. Equal paths leave only rounding, which counts as none."""
    return total if (total := hypot(*errors)) > 1e-6 else 0.0
