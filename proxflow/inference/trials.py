"""Runs of a fit's filters at given values, as plain data that any process can solve."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from api_schemas.observations import Observations
from proxflow.common.arrays import Array
from proxflow.common.run import Run, TooCostlyError
from proxflow.errors import RequestError, SolveError
from proxflow.inference.problem import FitProblem
from proxflow.requests.model import Model
from proxflow.sequential.filters.base import UnsuitedError
from proxflow.sequential.runner import Choices, Runner


class Trial(NamedTuple):
    """The values at which to run the filters once."""

    values: dict[str, float]
    seeds: list[int]
    """One for each series."""


class Outcome(NamedTuple):
    """What came of a trial."""

    logs: Array | None
    """The log likelihood of each reading in each series. None for values at which the model fails."""
    errors: tuple[float, ...] = ()
    """The standard error of each series' sum."""
    was_cut: bool = False
    was_unsuited: bool = False


class Settings(NamedTuple):
    """What stays the same for all values."""

    choices: list[Choices]
    gaps: list[list[Array]]
    """For each sensor of each series, the rows that its gate has rejected."""
    paths: int
    work: float
    """The most that one series may take."""


@dataclass(frozen=True)
class Trials:
    """Several trials as a part of the job. It keeps only the sum of each one's logs."""

    settings: Settings
    trials: list[Trial]

    def solve(self, job: FitProblem, run: Run) -> list[Outcome]:
        series = list(map(ungated, job.series, self.settings.gaps))
        found = []
        for index, trial in enumerate(self.trials):
            with run.part(1 / (len(self.trials) - index)):
                one = attempt(series, self.settings, trial, run)
            found.append(one if one.logs is None else one._replace(logs=one.logs.sum(keepdims=True)))
        return found


def attempt(series: list[Model], settings: Settings, trial: Trial, run: Run) -> Outcome:
    """The `series` have their gaps already."""
    if not np.isfinite(list(trial.values.values())).all():
        return Outcome(None)
    found = []
    try:
        for model, choices, seed in zip(series, settings.choices, trial.seeds, strict=True):
            with run.within(settings.work):
                found.append(Runner(thinned(model, settings.paths, seed), run, choices).trial(trial.values))
    except (RequestError, SolveError, TooCostlyError) as error:
        return Outcome(None, (), isinstance(error, TooCostlyError), isinstance(error, UnsuitedError))
    logs, errors = zip(*found, strict=True)
    return Outcome(np.concatenate(logs), errors)


def thinned(model: Model, paths: int, seed: int) -> Model:
    return model.changed(ensemble=min(paths, model.given.ensemble), seed=seed)


def ungated(model: Model, rejected: list[Array] | None = None) -> Model:
    sensors = model.given.request.sensors
    if all(one.gate is None for one in sensors):
        return model
    rows = rejected or [np.zeros(len(one.times), bool) for one in sensors]
    return model.changed(observations=[*map(_with_gaps, model.request.sensors, rows)])


def _with_gaps(sensor: Observations, gaps: Array) -> Observations:
    values = [[None] if is_gap else row for row, is_gap in zip(sensor.values, gaps, strict=True)]
    return sensor.model_copy(update={"values": values, "gate": None})
