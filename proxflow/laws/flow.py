"""Takes points along an equation's drift, forward or back to the start, by NumPy alone.

This is the method of characteristics for Liouville's equation: dx/dt = f, and d log ρ/dt = −div f. It is integrated by
Gragg-Bulirsch-Stoer extrapolation to order 12 (Hairer, Nørsett and Wanner, 1993, section II.9). Each point has steps of
its own, so it does not matter which other points come with it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.formula import Formula

Rates = Callable[[Array], Array]
"""From rows of the states, the time and the middle of the step, to rows of f and then div f."""
_SUBSTEPS = (2, 4, 6, 8, 10, 12)
"""The harmonic sequence of midpoint steps. Each entry adds 2 to the order."""
EVALUATIONS = sum(_SUBSTEPS) - len(_SUBSTEPS) + 1
"""Of the drift, in one step."""
_RELATIVE = 1e-12
"""The error that one step may make, as a share of a state's size."""
_OF_VOLUME = 1e-8
"""The error that it may make in the logarithm of a volume."""


@dataclass(frozen=True, eq=False)
class Flow:
    """The flow map of a drift between two times, with the change of volume along it."""

    rates: Formula
    start: float
    end: float
    breaks: Array
    """Times at which a step must end. They may lie beyond the `end`."""
    longest: float
    slack: Array
    """The error that one step may make in each state."""
    most_steps: int
    """A point that needs more is on its way to infinity or into a singularity, and no path leads to it."""

    @property
    def work(self) -> int:
        return self.most_steps * EVALUATIONS * (len(self.rates.operations) + len(self.slack)) // 16

    def pull(self, points: Array, rates: Rates | None = None) -> tuple[Array, Array]:
        """Where d×n points began, and by how much the log density has risen on the way."""
        rows, _ = self.follow(points, self.end, self.start, rates)
        return rows[:-1], rows[-1]

    def follow(self, points: Array, start: float, end: float, rates: Rates | None = None) -> tuple[Array, Array]:
        """The points at another time, with a last row for ∫div f dt, and the steps that each took. NaN if too many."""
        count = points.shape[1]
        sign = np.sign(end - start)
        stops = np.sort(sign * np.r_[self.breaks[sign * (end - self.breaks) > 0], end])
        rows = np.vstack([points, np.zeros(count)])
        times = np.full(count, start)
        taken = np.zeros(count, np.int64)
        sizes = np.full(count, abs(end - start) / 4)
        slack = np.r_[self.slack, _OF_VOLUME][:, None]
        with np.errstate(all="ignore"):
            for _ in range(self.most_steps):
                if not len(active := np.flatnonzero(times != end)):
                    break
                now = times[active]
                before = rows[:, active]
                stop = stops[np.searchsorted(stops, sign * now, "right")]
                later = sign * np.minimum(sign * now + np.minimum(sizes[active], self.longest), stop)
                change, error = _step(rates or self._rates, before, now, later - now)
                excess = np.nan_to_num(
                    np.max(np.abs(error) / (slack + _RELATIVE * (np.abs(before) + np.abs(change))), axis=0), nan=np.inf
                )
                good = excess <= 1
                rows[:, active[good]] = (before + change)[:, good]
                times[active[good]] = later[good]
                wanted = np.abs(later - now) * np.clip(0.8 * excess ** (-1 / 11), 0.1, 4)
                sizes[active] = np.where(good & (later == sign * stop), np.maximum(wanted, sizes[active]), wanted)
                taken[active] += 1
        return np.where(times == end, rows, np.nan), taken

    def _rates(self, rows: Array) -> Array:
        return self.rates(list(rows))


def _step(rates: Rates, rows: Array, times: Array, sizes: Array) -> tuple[Array, Array]:
    """The change and its error. Working with changes keeps their digits."""
    inputs = np.vstack([rows[:-1], times, times + sizes / 2])

    def rate(change: Array | None, share: float) -> Array:
        if change is not None:
            inputs[:-2] = rows[:-1] + change[:-1]
            inputs[-2] = times + share * sizes
        return rates(inputs)

    first = rate(None, 0)
    table = list[Array]()
    for level, count in enumerate(_SUBSTEPS):
        before = 0 * first
        now = first * (sizes / count)
        for index in range(1, count):
            before, now = now, before + rate(now, index / count) * (2 * sizes / count)
        line = [now]
        for back, earlier in enumerate(table, 1):
            line.append(line[-1] + (line[-1] - earlier) / ((count / _SUBSTEPS[level - back]) ** 2 - 1))
        table = line
    return table[-1], table[-1] - table[-2]
