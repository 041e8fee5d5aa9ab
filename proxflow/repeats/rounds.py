"""Asks for repeats, round after round, until the noise and the bias of the step are as small as is wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.parts import Part, Parts
from proxflow.repeats.course import Course
from proxflow.repeats.sums import Batch
from proxflow.repeats.targets import Target

_PART_STEPS = 1e8
"""Paths times steps times states in a part: about half a second."""
_GROWTH, _MARGIN = 8, 1.1
"""Of the repeats so far, at most; and over what seems to be needed, so that one more round is rare."""
_BIAS, _SURE, _KNOWN = 0.5, 2.5, 0.25
"""Of the error that is wanted: the largest bias, if it is so many standard errors; and the error of a known bias."""
_MOST_HALVINGS = 16


class Estimator(NamedTuple):
    make: Callable[[Course, tuple[int, ...], int, bool], Part[Batch]]
    """From a place in the job, the number of repeats, and whether they have twins."""
    paths: int
    """In one repeat."""
    fewest: int
    """Repeats for a standard error."""
    most_parts: int
    overhead: float = 0.0
    """For each path, in steps."""


@dataclass
class Allowance:
    """What is left for one estimator."""

    work: float
    seconds: float
    pace: float
    """The seconds that a unit of work has lately taken."""


class Found(NamedTuple):
    course: Course
    batch: Batch
    limit: str | None = None
    """The one that came first, if any did."""

    @property
    def stderr(self) -> Array:
        """With the bias. That is at most the gap to the twin, if it falls in proportion to the step or faster."""
        values, gaps, _ = self.batch
        return np.hypot(values.stderr, np.maximum(np.abs(gaps.mean), gaps.stderr))

    def wanted(self, targets: list[Target]) -> Array:
        return np.array(
            [one.wanted.error(value) for one, value in zip(targets, self.batch.values.mean[:, -1], strict=True)]
        )


class Rounds:
    def __init__(self, parts: Parts, key: int, states: int, checks_bias: bool, allowance: Allowance) -> None:
        """Seeds come from the `key`."""
        self._parts, self._key, self._states, self._checks_bias = parts, key, states, checks_bias
        self._allowance, self._round = allowance, 0

    def first(self, estimator: Estimator, course: Course) -> Found:
        """A quarter of it is run whatever the limits say."""
        count = estimator.fewest // (4 if self._limit(estimator, course, 2 * estimator.fewest) else 1)
        return Found(course, self._run(estimator, course, count, count * self._checks_bias))

    def finish(self, estimator: Estimator, targets: list[Target], found: Found) -> Found:
        while True:
            course, (values, gaps, _), wanted = found.course, found.batch, found.wanted(targets)
            if self._checks_bias and (halvings := _halvings(gaps.mean[:, -1], gaps.stderr[:, -1], wanted)):
                finer = replace(course, halvings=course.halvings + halvings)
                # A finer step is of use only if there is room for as many repeats again.
                if not (limit := self._limit(estimator, finer, 3 * values.size, _MOST_HALVINGS)):
                    found = self.first(estimator, finer)
                    continue
                return found._replace(limit=limit)
            if (found.stderr[:, -1] <= wanted).all():
                return found
            count, twins = self._needed(found, wanted)
            while (limit := self._limit(estimator, course, count + twins)) and count >= estimator.fewest / 4:
                count, twins = count // 2, twins // 2
            if limit or not count:
                return found._replace(limit=limit)
            found = Found(course, found.batch.merged(self._run(estimator, course, count, twins, values.size)))

    def _needed(self, found: Found, wanted: Array) -> tuple[int, int]:
        """More repeats, and how many of them with twins."""
        values, gaps, _ = found.batch
        bias = np.minimum(found.stderr[:, -1] ** 2 - values.stderr[:, -1] ** 2, (_BIAS * wanted) ** 2)
        growth = _MARGIN * np.nanmax(np.r_[values.stderr[:, -1] ** 2 / (wanted**2 - bias), 1.05])
        count = math.ceil(values.size * (min(growth, _GROWTH) - 1))
        if not self._checks_bias:
            return count, 0
        is_unsure = (np.abs(gaps.mean[:, -1]) > _BIAS * wanted).any()
        growth = np.nanmax(np.r_[(gaps.stderr[:, -1] / (_KNOWN * wanted)) ** 2, 1 + is_unsure])
        return count, math.ceil(min(gaps.size * (growth - 1), count))

    def _limit(self, estimator: Estimator, course: Course, count: int, most_halvings: float = math.inf) -> str | None:
        """The one that so many more repeats would pass. A twin counts as one more."""
        work = count * self._work(estimator, course)
        if work > self._allowance.work or course.halvings > most_halvings:
            return "the limit on work"
        return "the limit on its time" if work * self._allowance.pace > self._allowance.seconds else None

    def _work(self, estimator: Estimator, course: Course) -> float:
        return estimator.paths * course.steps * self._states

    def _run(self, estimator: Estimator, course: Course, count: int, twins: int, done: int = 0) -> Batch:
        self._round += 1
        each = max(int(_PART_STEPS / (self._work(estimator, course) + estimator.paths * estimator.overhead)), 2)
        orders = [
            (min(size, left), twin)
            for total, size, twin in ((twins, -(-each // 2), True), (count - twins, each, False))
            for left in range(total, 0, -size)
        ]
        orders = orders[: estimator.most_parts] if done else orders
        parts = [estimator.make(course, (self._key, self._round, index), *order) for index, order in enumerate(orders)]
        work, before = (
            sum(size * (1 + twin) for size, twin in orders) * self._work(estimator, course),
            self._parts.seconds,
        )
        found = reduce(
            Batch.merged, self._parts.solve(parts, 0.6 * sum(size for size, _ in orders) / count if done else 0.1)
        )
        self._allowance.pace = (self._parts.seconds - before) / work
        self._allowance.work -= work
        self._allowance.seconds -= self._allowance.pace * work
        return found


def _halvings(gaps: Array, errors: Array, wanted: Array) -> int:
    """The bias may fall with the square of the step, so one halving is tried before two."""
    is_biased = (np.abs(gaps) > _BIAS * wanted) & (np.abs(gaps) > _SURE * errors)
    return 0 if not is_biased.any() else 1 + bool((np.abs(gaps) > 3 * _BIAS * wanted)[is_biased].any())
