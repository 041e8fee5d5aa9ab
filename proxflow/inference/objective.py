"""The log likelihood of all the series, with any prior, as a function of the coordinates."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain, pairwise
from math import hypot, isclose
from typing import NamedTuple

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.parts import Failure, Parts, Value
from proxflow.common.run import Run
from proxflow.errors import RequestError, SolveError
from proxflow.inference.problem import FitProblem
from proxflow.inference.trials import Outcome, Settings, Trial, Trials, attempt, thinned, ungated
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.model import Model
from proxflow.sequential.runner import Choices, Likelihood, Runner
from proxflow.sequential.sweeps.base import DeclinedError
from proxflow.sequential.sweeps.family import LinearLikelihood

_FIRST_PATHS, _WANTED_NOISE = 2000, 0.2
"""Fewer paths would save little time, and less noise in one log likelihood would save few evaluations."""
_MOST_WORK, _OPTIONAL_WORK, _SPARE_WORK = 10, 2, 1e8
"""Multiples of a series' work at the last settling, with an allowance. A value that is far stiffer counts as bad."""
_SEARCH_TIME = 0.7
"""Of the job's time, after which the fit stops."""
_EVALUATION = 0.01
"""The share of the progress that is left, for each."""
_PART_WORK, _READING_WORK, _MOST_PARTS = 4e9, 3e6, 64
"""In instructions times paths: about half a second, and what a reading costs in Python. And parts at once."""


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

    def __init__(self, problem: FitProblem, run: Run, parts: Parts) -> None:
        self._parts = parts
        self._problem, self._run, self.space = problem, run, problem.space
        self.generator = randomness(problem.model.given, Stream.FIT)[0]
        self._series, self._choices = problem.series, list[Choices]()
        self._gaps = [[np.zeros(len(one.times), bool) for one in model.given.sensors] for model in self._series]
        self.paths, self.noise, self.evaluations = _FIRST_PATHS, 0.0, 0
        self.best = Point(self.space.guess, np.array([-np.inf]))
        """Of the points since the function last changed."""
        self.warnings: list[Notice] = []
        self._families: list[LinearLikelihood] = []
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
        self._allow(1)
        settings, trial = self._settings(is_optional), self._trial(at)
        if found := self._quick(trial):
            return self._point(at, found)
        with self._run.part(_EVALUATION):
            return self._point(at, self._once(lambda: attempt(self._series, settings, trial, self._run)))

    def each(self, places: Iterable[Array], is_optional: bool = False) -> list[Point]:
        """At places that do not depend on one another. Slow ones are cut into parts, and have their terms summed."""
        places, readings = list(places), sum(map(len, self._rejected))
        count = min(int(len(places) * (self._work + _READING_WORK * readings) // _PART_WORK), len(places), _MOST_PARTS)
        if self.is_cheap or count < 2 or self.evaluations + len(places) > self._problem.fit.max_evaluations:
            return [self(at, is_optional) for at in places]
        self._allow(len(places))
        settings, trials = self._settings(is_optional), [self._trial(at) for at in places]
        ends = len(places) * np.arange(count + 1) // count
        parts = [Trials(settings, trials[first:last]) for first, last in pairwise(ends)]
        found = self._parts.solve(parts, 1 - (1 - _EVALUATION) ** len(places))
        return list(map(self._point, places, chain(*found)))

    def settle(self, at: Array, estimate: Point | None = None) -> bool:
        """Returns whether the filters have changed, or the work that they may do, or the readings that gates reject.

        Those are judged only at an estimate, and are gaps from then on. Otherwise the best fit would reject them all.
        """
        trial, before = self._trial(at), (self.filters, np.concatenate(self._rejected).tolist())
        if estimate and estimate.noise > _WANTED_NOISE:
            self.paths = round(min(self.paths * (estimate.noise / _WANTED_NOISE) ** 2, 1e9))
        models = self._problem.series if estimate else [*map(ungated, self._problem.series)]
        with self._run.part(_EVALUATION):
            found = self._parts.once(lambda: self._chosen(models, trial))
        if isinstance(found, Failure):
            raise found.error()
        likelihoods, self._choices, work = found
        has_grown = self._was_cut and work > 2 * self._work
        self._work, self._was_cut, self.has_outgrown = work, False, False
        self.noise, self._gaps = _noise([one.stderr for one in likelihoods]), [one.rejected for one in likelihoods]
        self._series = list(map(ungated, self._problem.series, self._gaps))
        has_slipped = self._compile(trial, [one.log for one in likelihoods])
        self.warnings = self._doubts([index for index, one in enumerate(likelihoods) if not one.is_trusted])
        self.best = Point(at, np.array([-np.inf]))
        return has_grown or has_slipped or before != (self.filters, np.concatenate(self._rejected).tolist())

    @property
    def _rejected(self) -> list[Array]:
        return [rows for series in self._gaps for rows in series]

    def _compile(self, trial: Trial, logs: list[float]) -> bool:
        """Finds the quickest way that gives these log likelihoods. Returns whether the last one gave others."""
        is_gated = any(one.gate for model in self._problem.series for one in model.given.sensors)
        has_slipped = bool(self._families) and not is_gated and not self._agrees(trial, logs)
        if not self._families or is_gated or has_slipped:
            self._families = []
            if set(self.filters) == {"kalman"} and not has_slipped:
                with suppress(DeclinedError):
                    self._families = [LinearLikelihood(model, trial.values, self._run) for model in self._series]
                self._families = self._families if self._agrees(trial, logs) else []
        runners = (
            Runner(model, self._run, choices) for model, choices in zip(self._series, self._choices, strict=True)
        )
        self.is_cheap = bool(self._families) or all(runner.is_compiled(trial.values) for runner in runners)
        return has_slipped

    def _agrees(self, trial: Trial, logs: list[float]) -> bool:
        found = (family.logs(trial.values) for family in self._families)
        return all(
            one is not None and isclose(one.sum(), log, abs_tol=1e-7) for one, log in zip(found, logs, strict=False)
        )

    def _quick(self, trial: Trial) -> Outcome | None:
        if not self._families:
            return None
        with self._run.part(_EVALUATION):
            found = [logs for family in self._families if (logs := family.logs(trial.values)) is not None]
        return Outcome(np.concatenate(found)) if len(found) == len(self._families) else None

    def _chosen(self, models: list[Model], trial: Trial) -> tuple[list[Likelihood], list[Choices], float] | Failure:
        """With the work that this took."""
        first, spent = Choices("particle") if self.needs_paths else None, self._run.work
        pairs = zip(models, trial.seeds, strict=True)
        runners = [Runner(thinned(model, self.paths, seed), self._run, first) for model, seed in pairs]
        try:
            found = [runner.likelihood(trial.values) for runner in runners]
        except (RequestError, SolveError) as error:
            return Failure.of(error)
        return found, [one.choices for one in runners], self._run.work - spent

    def _once(self, work: Callable[[], Value]) -> Value:
        """What is cheap is done again, and stays out of the journal."""
        return work() if self.is_cheap else self._parts.once(work)

    def _allow(self, count: int) -> None:
        if self.evaluations >= self._problem.fit.max_evaluations:
            raise OutOfWorkError(f"it reached `max_evaluations`, {self.evaluations:,}. Raise that, or guess better.")
        if self.evaluations and self._parts.once(lambda: self._run.has_used(_SEARCH_TIME)):
            raise OutOfWorkError("it came near the limit on the job's time. Go on from these estimates.")
        self.evaluations += count

    def _settings(self, is_optional: bool) -> Settings:
        factor = _OPTIONAL_WORK if is_optional else _MOST_WORK * len(self._series) ** 0.5
        return Settings(self._choices, self._gaps, self.paths, factor * (self._work / len(self._series) + _SPARE_WORK))

    def _trial(self, at: Array) -> Trial:
        """Noise that evaluations shared would pass for a slope, so each has its own."""
        seeds = [int(self.generator.integers(2**53)) if self.noise else one.given.seed for one in self._problem.series]
        return Trial(self.space.named(at), seeds)

    def _point(self, at: Array, found: Outcome) -> Point:
        self._was_cut |= found.was_cut
        self.has_outgrown |= found.was_unsuited
        point = Point(at, np.array([-np.inf]))
        if found.logs is not None:
            terms = np.append(found.logs, self.space.log_prior(at)) if self.space.has_priors else found.logs
            point = Point(at, terms, _noise(found.errors)) if np.isfinite(terms.sum()) else point
        self.best = max(self.best, point, key=_assured)
        return point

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
    return total if (total := hypot(*errors)) > 1e-6 else 0.0
