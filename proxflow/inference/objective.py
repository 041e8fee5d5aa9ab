"""The log likelihood of all the series, with any prior, as a function of the coordinates."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, pairwise
from math import isfinite
from typing import NamedTuple

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.common.parts import Failure, Parts
from proxflow.common.run import Run
from proxflow.inference.problem import FitProblem
from proxflow.inference.trials import Outcome, Settings, Trial, Trials, attempt, ungated
from proxflow.inference.tuning import Tuning, run_pilot, total_noise, tuned
from proxflow.paths.seeds import Stream, randomness
from proxflow.sequential.runner import Choices

_FIRST_PATHS = 2000
"""A search begins with so many. Fewer would save little time."""
_WANTED_NOISE = 0.2
"""Less noise in one log likelihood would save few evaluations."""
_MOST_WORK = 10
_OPTIONAL_WORK = 2
"""Multiples of a series' work in the last pilot. A value that is far stiffer counts as bad, to bound the time."""
_SPARE_WORK = 1e8
"""This is added to that work, so that a pilot which cost next to nothing rules out no value."""
_SEARCH_TIME = 0.7
"""The fit stops after this share of the job's time, to leave some for the result."""
_EVALUATION = 0.01
"""Each evaluation takes this share of the progress that is left, since a fit makes a few hundred."""
_PART_WORK = 4e9
_READING_WORK = 3e6
"""In instructions times paths: about half a second, and what a reading costs in Python."""
_MOST_PARTS = 64
"""More at once would only lengthen the queue."""


class Evaluation(NamedTuple):
    """The objective at one point."""

    at: Array
    terms: Array
    """The log likelihood of each reading. A bad value has the one term −∞."""
    log: float
    """Their sum."""
    noise: float = 0.0
    """Its standard error."""

    @classmethod
    def bad(cls, at: Array) -> "Evaluation":
        return cls(at, np.array([-np.inf]), -np.inf)

    @property
    def lower_bound(self) -> float:
        """A value that even the luckiest of a fit's evaluations is sure of."""
        return self.log - 4 * self.noise


Function = Callable[[Array], Evaluation]


class Differencing(NamedTuple):
    """The steps of the finite differences that a log likelihood allows. The first two are in standard errors."""

    gradient_step: float
    hessian_step: float
    longest: float
    """The longest step for a Hessian, in the scales of a `Scaling`."""
    resolution: float
    """A change in the log likelihood that may be only noise."""
    is_noisy: bool = False


_EXACT = Differencing(1e-4, 0.03, 0.01, 1e-6)
"""The Kalman filter's likelihood has only rounding errors."""
_ADAPTIVE = Differencing(0.02, 0.25, 0.1, 3e-4)
"""Cells and steps that follow the law leave small leaps in its likelihood."""


class OutOfWorkError(Exception):
    """The fit has reached a limit. The text says which."""


class Objective:
    """Evaluates the log likelihood within the fit's limits, and keeps the best point. `tune` must be called first."""

    def __init__(self, problem: FitProblem, run: Run, parts: Parts) -> None:
        self._problem = problem
        self._run = run
        self._parts = parts
        self.space = problem.space
        self.generator = randomness(problem.model.given, Stream.FIT)[0]
        self.paths = _FIRST_PATHS
        self.evaluations = 0
        self.best = Evaluation.bad(self.space.guess)
        """The best of the points since the last tuning."""
        self._tuning: Tuning | None = None
        self._was_cut = False
        self.has_outgrown = False
        """Whether the chosen filter has been unable to hold some law."""
        self.needs_paths = False
        """Whether to keep to `particle`."""

    @property
    def tuning(self) -> Tuning:
        assert self._tuning
        return self._tuning

    @property
    def may_change_filter(self) -> bool:
        asked = self._problem.model.request.filter or self._problem.series[0].request.filter
        return not self.needs_paths and (asked is None or asked.type == "auto")

    @property
    def differencing(self) -> Differencing:
        if noise := self.tuning.noise:
            step = max(1, 3 * noise)
            return Differencing(step, step, 0.5, noise, is_noisy=True)
        return _EXACT if set(self.tuning.filters) == {"kalman"} else _ADAPTIVE

    @property
    def warnings(self) -> list[Notice]:
        """With no `series`, the result's own run gives the verdict."""
        lost = [str(index) for index, one in enumerate(self.tuning.pilot.likelihoods) if not one.is_trusted]
        if not lost or not self._problem.fit.series:
            return []
        message = (
            f"At the estimate, the filter may have lost the track of series {', '.join(lost[:10])}, so the "
            "fit is in doubt. Filter that series alone to see where, or raise `ensemble`."
        )
        return [Notice(code="filter_inconsistent", message=message)]

    def __call__(self, at: Array, is_optional: bool = False) -> Evaluation:
        self._allow(1)
        trial = self._trial(at)
        with self._run.part(_EVALUATION):
            return self._evaluation(at, self._by_kernels(trial) or self._by_filters(trial, is_optional))

    def each(self, places: Iterable[Array], is_optional: bool = False) -> list[Evaluation]:
        """Takes places that do not depend on one another. Slow ones go into parts, and have their terms summed."""
        places = list(places)
        work = len(places) * (self.tuning.pilot.work + _READING_WORK * len(self.tuning.rejected))
        count = min(int(work // _PART_WORK), len(places), _MOST_PARTS)
        if self.tuning.is_cheap or count < 2 or self.evaluations + len(places) > self._problem.fit.max_evaluations:
            return [self(at, is_optional) for at in places]
        self._allow(len(places))
        settings = self._settings(is_optional)
        trials = [self._trial(at) for at in places]
        ends = len(places) * np.arange(count + 1) // count
        parts = [Trials(settings, trials[first:last]) for first, last in pairwise(ends)]
        found = self._parts.solve(parts, 1 - (1 - _EVALUATION) ** len(places))
        return list(map(self._evaluation, places, chain(*found)))

    def tune(self, at: Array, estimate: Evaluation | None = None) -> bool:
        """Returns whether the filters have changed, or the work that they may do, or the readings that gates reject.

        Those are judged only at an estimate, and are gaps from then on. Otherwise the best fit would reject them all.
        """
        trial = self._trial(at)
        if estimate and estimate.noise > _WANTED_NOISE:
            self.paths = round(min(self.paths * (estimate.noise / _WANTED_NOISE) ** 2, 1e9))
        series = self._problem.series if estimate else [*map(ungated, self._problem.series)]
        last = self._tuning
        # A compiled likelihood is linear at all values.
        first = Choices("particle" if self.needs_paths else "kalman" if last and last.compiled else None)
        with self._run.part(_EVALUATION):
            pilot = self._parts.once(partial(run_pilot, series, trial, self.paths, first, self._run))
        if isinstance(pilot, Failure):
            raise pilot.error()
        self._tuning = tuned(self._problem.series, pilot, trial, last, self._run)
        has_changed = (
            not last or self._tuning.differs_from(last) or (self._was_cut and pilot.work > 2 * last.pilot.work)
        )
        self._was_cut = self.has_outgrown = False
        self.best = Evaluation.bad(at)
        return has_changed

    def _by_kernels(self, trial: Trial) -> Outcome | None:
        compiled = self.tuning.compiled
        found = [logs for one in compiled if (logs := one.logs(trial.values)) is not None]
        return Outcome(np.concatenate(found)) if compiled and len(found) == len(compiled) else None

    def _by_filters(self, trial: Trial, is_optional: bool) -> Outcome:
        """What is cheap is done again when a job resumes, and stays out of its journal."""
        work = partial(attempt, self.tuning.series, self._settings(is_optional), trial, self._run)
        return work() if self.tuning.is_cheap else self._parts.once(work)

    def _allow(self, count: int) -> None:
        if self.evaluations >= self._problem.fit.max_evaluations:
            raise OutOfWorkError(f"it reached `max_evaluations`, {self.evaluations:,}. Raise that, or guess better.")
        if self.evaluations and self._parts.once(lambda: self._run.has_used(_SEARCH_TIME)):
            raise OutOfWorkError("it came near the limit on the job's time. Go on from these estimates.")
        self.evaluations += count

    def _settings(self, is_optional: bool) -> Settings:
        pilot = self.tuning.pilot
        count = len(pilot.choices)
        factor = _OPTIONAL_WORK if is_optional else _MOST_WORK * count**0.5
        return Settings(pilot.choices, pilot.gaps, self.paths, factor * (pilot.work / count + _SPARE_WORK))

    def _trial(self, at: Array) -> Trial:
        """Noise that evaluations shared would pass for a slope, so each has its own."""
        is_noisy = self._tuning and self._tuning.noise
        seeds = [int(self.generator.integers(2**53)) if is_noisy else one.given.seed for one in self._problem.series]
        return Trial(self.space.named(at), seeds)

    def _evaluation(self, at: Array, found: Outcome) -> Evaluation:
        self._was_cut |= found.was_cut
        self.has_outgrown |= found.was_unsuited
        if found.logs is None:
            return Evaluation.bad(at)
        terms = np.append(found.logs, self.space.log_prior(at)) if self.space.has_priors else found.logs
        if not isfinite(log := float(terms.sum())):
            return Evaluation.bad(at)
        point = Evaluation(at, terms, log, total_noise(found.errors))
        if point.lower_bound > self.best.lower_bound:
            self.best = point
        return point
