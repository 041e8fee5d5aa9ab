"""The log likelihood of all the series, with any prior, as a function of the coordinates."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from api_schemas.observations import Observations
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run, TooCostlyError
from proxflow.errors import RequestError, SolveError
from proxflow.inference.problem import FitProblem
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.model import Model
from proxflow.sequential.filters.base import UnsuitedError
from proxflow.sequential.runner import Choices, Runner

_FIRST_PATHS, _WANTED_NOISE = 2000, 0.2
"""Fewer paths would save little time, and less noise in one log likelihood would save few evaluations."""
_MOST_WORK, _OPTIONAL_WORK, _SPARE_WORK = 10, 2, 1e8
"""Multiples of a series' work at the last settling, with an allowance. A value that is far stiffer counts as bad."""
_SEARCH_TIME = 0.7
"""Of the job's time, after which the fit stops."""
_EVALUATION = 0.01
"""The share of the progress that is left, for each."""


class Point(NamedTuple):
    at: Array
    terms: Array
    """The log likelihood of each reading. A bad value has the one term −∞."""
    noise: float = 0.0
    """The standard error of their sum."""

    @property
    def log(self) -> float:
        return float(self.terms.sum())


Function = Callable[[Array], Point]


class Grain(NamedTuple):
    """How finely a log likelihood can be read. The widths of differences are in standard errors."""

    slope_width: float
    bend_width: float
    longest: float
    """Of a difference for a curvature, in the lengths of a `Ruler`."""
    resolution: float
    """A change in the log likelihood that may be only noise."""
    is_noisy: bool = False


_EXACT, _ADAPTIVE = Grain(1e-4, 0.03, 0.01, 1e-6), Grain(0.02, 0.25, 0.1, 3e-4)
"""Cells and steps that follow the law leave small leaps in its likelihood."""


class OutOfWorkError(Exception):
    """The fit has reached a limit. The text says which."""


class Objective:
    """`settle` chooses the filters and their steps, which then stay the same for all values."""

    def __init__(self, problem: FitProblem, run: Run) -> None:
        self._problem, self._run, self.space = problem, run, problem.space
        self.generator = randomness(problem.model.given, Stream.FIT)[0]
        self._series, self._choices = problem.series, list[Choices]()
        self._rejected = [np.zeros(len(one.times), bool) for model in self._series for one in model.given.sensors]
        self.paths, self.noise, self.evaluations = _FIRST_PATHS, 0.0, 0
        self.best = Point(self.space.guess, np.array([-np.inf]))
        """Of the points since the function last changed."""
        self.warnings: list[Notice] = []
        self._work, self._was_cut, self.is_cheap = 0.0, False, False
        self.needs_paths, self.has_outgrown = False, False
        """Whether to keep to `particle`, and whether the chosen filter has been unable to hold some law."""

    @property
    def filters(self) -> list[str | None]:
        return [one.filter for one in self._choices]

    @property
    def may_change_filter(self) -> bool:
        asked = self._problem.model.request.filter or self._series[0].request.filter
        return not self.needs_paths and (asked is None or asked.type == "auto")

    @property
    def grain(self) -> Grain:
        if self.noise:
            return Grain(width := max(1, 3 * self.noise), width, 0.5, self.noise, is_noisy=True)
        return _EXACT if set(self.filters) == {"kalman"} else _ADAPTIVE

    def __call__(self, at: Array, is_optional: bool = False) -> Point:
        if self.evaluations >= self._problem.fit.max_evaluations:
            raise OutOfWorkError(f"it reached `max_evaluations`, {self.evaluations:,}. Raise that, or guess better.")
        if self.evaluations and self._run.has_used(_SEARCH_TIME):
            raise OutOfWorkError("it came near the limit on the job's time. Go on from these estimates.")
        self.evaluations += 1
        with self._run.part(_EVALUATION):
            point = self._evaluate(at, _OPTIONAL_WORK if is_optional else _MOST_WORK * len(self._series) ** 0.5)
        self.best = max(self.best, point, key=_assured)
        return point

    def settle(self, at: Array, estimate: Point | None = None) -> bool:
        """Returns whether the filters have changed, or the work that they may do, or the readings that gates reject.

        Those are judged only at an estimate, and are gaps from then on. Otherwise the best fit would reject them all.
        """
        values, before = self.space.named(at), (self.filters, np.concatenate(self._rejected).tolist())
        if estimate and estimate.noise > _WANTED_NOISE:
            self.paths = round(min(self.paths * (estimate.noise / _WANTED_NOISE) ** 2, 1e9))
        models = self._problem.series if estimate else [*map(_ungated, self._problem.series)]
        first = Choices("particle") if self.needs_paths else None
        runners = [Runner(self._thinned(one), self._run, first) for one in models]
        spent = self._run.work
        with self._run.part(_EVALUATION):
            found = [runner.likelihood(values) for runner in runners]
        has_grown = self._was_cut and self._run.work - spent > 2 * self._work
        self._work, self._was_cut = self._run.work - spent, False
        self._choices, self.noise = [one.choices for one in runners], _noise([one.stderr for one in found])
        self._series = [_ungated(model, one.rejected) for model, one in zip(models, found, strict=True)]
        self._rejected, self.has_outgrown = [rows for one in found for rows in one.rejected], False
        self.is_cheap = all(
            Runner(*one).is_compiled(values) for one in zip(self._series, repeat(self._run), self._choices)
        )
        self.warnings = self._doubts([index for index, one in enumerate(found) if not one.is_trusted])
        self.best = Point(at, np.array([-np.inf]))
        return has_grown or before != (self.filters, np.concatenate(self._rejected).tolist())

    def _evaluate(self, at: Array, factor: float) -> Point:
        values, bad = self.space.named(at), Point(at, np.array([-np.inf]))
        if not np.isfinite(list(values.values())).all():
            return bad
        try:
            most = factor * (self._work / len(self._series) + _SPARE_WORK)
            terms, errors = zip(*(self._trial(index, values, most) for index in range(len(self._series))), strict=True)
        except (RequestError, SolveError, TooCostlyError) as error:
            self._was_cut |= isinstance(error, TooCostlyError)
            self.has_outgrown |= isinstance(error, UnsuitedError)
            return bad
        prior = [self.space.log_prior(at)] if self.space.has_priors else []
        point = Point(at, np.concatenate([*terms, prior]), _noise(errors))
        return point if np.isfinite(point.log) else bad

    def _trial(self, index: int, values: dict[str, float], work: float) -> tuple[Array, float]:
        with self._run.within(work):
            return Runner(self._thinned(self._series[index]), self._run, self._choices[index]).trial(values)

    def _thinned(self, model: Model) -> Model:
        """With fewer paths. Noise that evaluations shared would pass for a slope, so each has its own."""
        seed = int(self.generator.integers(2**53)) if self.noise else model.given.seed
        return model.changed(ensemble=min(self.paths, model.given.ensemble), seed=seed)

    def _doubts(self, series: list[int]) -> list[Notice]:
        """With no `series`, the result's own run gives the verdict."""
        if not series or not self._problem.fit.series:
            return []
        message = (
            f"At the estimate, the filter may have lost the track of series {', '.join(map(str, series[:10]))}, so the "
            "fit is in doubt. Filter that series alone to see where, or raise `ensemble`."
        )
        return [Notice(code="filter_inconsistent", message=message)]


def _assured(point: Point) -> float:
    return point.log - 4 * point.noise


def _noise(errors: Sequence[float]) -> float:
    """Equal paths leave only rounding."""
    return total if (total := float(np.linalg.norm(errors))) > 1e-6 else 0.0


def _ungated(model: Model, rejected: list[Array] | None = None) -> Model:
    sensors = model.given.request.sensors
    if all(one.gate is None for one in sensors):
        return model
    rows = rejected or [np.zeros(len(one.times), bool) for one in sensors]
    return model.changed(observations=[*map(_with_gaps, model.request.sensors, rows)])


def _with_gaps(sensor: Observations, gaps: Array) -> Observations:
    values = [[None] if is_gap else row for row, is_gap in zip(sensor.values, gaps, strict=True)]
    return sensor.model_copy(update={"values": values, "gate": None})
