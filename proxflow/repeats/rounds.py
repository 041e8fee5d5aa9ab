"""Asks for repeats, round after round, until the noise and the bias of the step are as small as is wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.parts import Part, Parts
from proxflow.repeats.stepping import Stepping
from proxflow.repeats.sums import Batch
from proxflow.repeats.targets import Target

_PART_STEPS = 1e8
"""Paths times steps times states in a part: about half a second."""
_GROWTH = 8
"""One round multiplies the repeats by at most this, since the first ones may misjudge the scatter."""
_MARGIN = 1.1
"""A round asks for this multiple of what seems to be needed, so that one more round is rare."""
_BIAS = 0.5
"""The step is halved if its bias is over this share of the wanted error."""
_SURE = 2.5
"""That bias must also be so many of its own standard errors."""
_KNOWN = 0.25
"""Twins are added until the bias is known to this share of the wanted error."""
_MOST_HALVINGS = 16
"""A bias that outlasts so many will not go."""


class Estimator(NamedTuple):
    """One way to estimate the targets from independent repeats, with its sizes and its cost."""

    make: Callable[[Stepping, tuple[int, ...], int, bool], Part[Batch]]
    """It makes a part from a place in the job, a number of repeats, and whether they have twins."""
    paths: int
    """One repeat has so many."""
    fewest: int
    """So many repeats come first, for a standard error."""
    first_twins: int
    """So many of those have twins."""
    most_parts: int
    overhead: float = 0.0
    """Each path costs as much as so many more steps."""


@dataclass
class Allowance:
    """What is left for one estimator."""

    work: float
    seconds: float
    pace: float
    """The seconds that a unit of work has lately taken."""


class Found(NamedTuple):
    """What the repeats so far have found, on their latest steps."""

    stepping: Stepping
    batch: Batch
    limit: str | None = None
    """The limit that stopped them, if any did."""

    @property
    def stderr(self) -> Array:
        """It counts the bias, which is at most the gap to the twin if it falls as fast as the step or faster."""
        values, gaps, _ = self.batch
        return np.hypot(values.stderr, np.maximum(np.abs(gaps.mean), gaps.stderr))

    def wanted(self, targets: list[Target]) -> Array:
        return np.array(
            [one.wanted.error(value) for one, value in zip(targets, self.batch.values.mean[:, -1], strict=True)]
        )


class Rounds:
    """It runs repeats in rounds, each of which is sized from the scatter of the repeats before it."""

    def __init__(self, parts: Parts, key: int, states: int, checks_bias: bool, allowance: Allowance) -> None:
        """Seeds come from the `key`."""
        self._parts = parts
        self._key = key
        self._states = states
        self._checks_bias = checks_bias
        self._allowance = allowance
        self._round = 0

    def first(self, estimator: Estimator, stepping: Stepping) -> Found:
        """A quarter of it is run whatever the limits say."""
        count = estimator.fewest // (4 if self._limit(estimator, stepping, 2 * estimator.fewest) else 1)
        return Found(
            stepping, self._run(estimator, stepping, count, min(count, estimator.first_twins) * self._checks_bias)
        )

    def finish(self, estimator: Estimator, targets: list[Target], found: Found) -> Found:
        while True:
            stepping = found.stepping
            values, gaps, _ = found.batch
            wanted = found.wanted(targets)
            if self._checks_bias and (halvings := _halvings(gaps.mean[:, -1], gaps.stderr[:, -1], wanted)):
                finer = replace(stepping, halvings=stepping.halvings + halvings)
                # A finer step is of use only if there is room for as many repeats again.
                if not (limit := self._limit(estimator, finer, 3 * values.size, _MOST_HALVINGS)):
                    found = self.first(estimator, finer)
                    continue
                return found._replace(limit=limit)
            if (found.stderr[:, -1] <= wanted).all():
                return found
            count, twins = self._needed(found, wanted)
            while (limit := self._limit(estimator, stepping, count + twins)) and count >= estimator.fewest / 4:
                count = count // 2
                twins = twins // 2
            if limit or not count:
                return found._replace(limit=limit)
            found = Found(stepping, found.batch.merged(self._run(estimator, stepping, count, twins, values.size)))

    def _needed(self, found: Found, wanted: Array) -> tuple[int, int]:
        """Returns how many more repeats are needed, and how many of them with twins."""
        values, gaps, _ = found.batch
        bias = np.minimum(found.stderr[:, -1] ** 2 - values.stderr[:, -1] ** 2, (_BIAS * wanted) ** 2)
        growth = _MARGIN * np.nanmax(np.r_[values.stderr[:, -1] ** 2 / (wanted**2 - bias), 1.05])
        count = math.ceil(values.size * (min(growth, _GROWTH) - 1))
        if not self._checks_bias:
            return count, 0
        is_unsure = (np.abs(gaps.mean[:, -1]) > _BIAS * wanted).any()
        growth = np.nanmax(np.r_[(gaps.stderr[:, -1] / (_KNOWN * wanted)) ** 2, 1 + is_unsure])
        return count, math.ceil(min(gaps.size * (growth - 1), count))

    def _limit(
        self, estimator: Estimator, stepping: Stepping, count: int, most_halvings: float = math.inf
    ) -> str | None:
        """Returns the limit that so many more repeats would pass. A twin counts as one more."""
        work = count * self._work(estimator, stepping)
        if work > self._allowance.work or stepping.halvings > most_halvings:
            return "the limit on work"
        return "the limit on its time" if work * self._allowance.pace > self._allowance.seconds else None

    def _work(self, estimator: Estimator, stepping: Stepping) -> float:
        return estimator.paths * stepping.steps * self._states

    def _run(self, estimator: Estimator, stepping: Stepping, count: int, twins: int, done: int = 0) -> Batch:
        self._round += 1
        each = max(int(_PART_STEPS / (self._work(estimator, stepping) + estimator.paths * estimator.overhead)), 2)
        orders = [
            (min(size, left), twin)
            for total, size, twin in ((twins, -(-each // 2), True), (count - twins, each, False))
            for left in range(total, 0, -size)
        ]
        orders = orders[: estimator.most_parts] if done else orders
        parts = [
            estimator.make(stepping, (self._key, self._round, index), *order) for index, order in enumerate(orders)
        ]
        work = sum(size * (1 + twin) for size, twin in orders) * self._work(estimator, stepping)
        before = self._parts.seconds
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
    return 0 if not is_biased.any() else 1 + bool((np.abs(gaps) - errors > 3 * _BIAS * wanted)[is_biased].any())
