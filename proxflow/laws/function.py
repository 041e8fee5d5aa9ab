"""The densities that are something better than a Gaussian mixture, as a result stores them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import TypeAdapter

from api_schemas.laws import ScalarLaw
from proxflow.common.arrays import Array
from proxflow.laws.charts import Fence, Warp
from proxflow.laws.flow import Flow, Rates
from proxflow.laws.gaussians import LOG_FLOOR, Mixture
from proxflow.laws.independent import IndependentStart
from proxflow.laws.marginals import Marginal, integrated, marginal_of
from proxflow.laws.series import Series

Mixed = Callable[[Mixture, Array], Array]
_LAWS = TypeAdapter(list[float | ScalarLaw])
_NODES = 64
_REACH = 6.0
"""A planar law is integrated across its other state on that many nodes, over this many standard deviations."""


@dataclass(frozen=True, eq=False)
class PulledBack:
    """A law at the start, pushed forward by a flow. That `base` is a mixture, or the JSON of each state's own law."""

    base: Mixture | str
    flow: Flow

    @property
    def work(self) -> int:
        return self.flow.work + (0 if isinstance(self.base, str) else self.base.means.size)

    def log_density(self, points: Array, rates: Rates | None = None) -> Array:
        """At n×d points. `rates` may stand in for the flow's formula."""
        base = IndependentStart(_LAWS.validate_json(self.base)) if isinstance(self.base, str) else self.base
        return _floored(lambda starts: base.log_density(starts.T), *self.flow.pull(points.T, rates))


@dataclass(frozen=True, eq=False)
class Shaped:
    """A mixture in other coordinates. The `chart` takes a point there, and the `series` corrects the `base`."""

    base: Mixture
    chart: Warp | Fence | None = None
    series: Series | None = None

    @property
    def work(self) -> int:
        """For one point, in the units in which a Gaussian costs one for each state."""
        return self.base.means.size + sum(part.work for part in (self.chart, self.series) if part)

    def log_density(self, points: Array, mixed: Mixed = Mixture.log_density) -> Array:
        """At n×d points. `mixed` may stand in for the mixture's own sum."""
        pulled = self.chart.pull(points.T) if self.chart else (points.T, np.zeros(len(points)))
        return _floored(partial(self._within, mixed=mixed), *pulled)

    def marginal(self, state: int) -> Marginal:
        ends = self.chart.ends(state) if isinstance(self.chart, Fence) else (-np.inf, np.inf)
        found = marginal_of(self.base.marginal(state), ends)
        if self.series and self.base.means.shape[1] <= 2:
            found = self._integrated(state, found.grid) or found
        if not isinstance(self.chart, Warp):
            return found
        warp = self.chart.of_state(state)
        grid, first = np.unique(warp.outward(found.grid[None])[0], return_index=True)
        pdf = found.pdf[first] * np.exp(warp.pull(grid[None])[1])
        kept = np.isfinite(pdf)
        return Marginal(grid[kept], pdf[kept], found.cdf[first][kept])

    def _within(self, points: Array, mixed: Mixed = Mixture.log_density) -> Array:
        logs = mixed(self.base, points.T)
        return self.series.over(points, logs) if self.series else logs

    def _integrated(self, state: int, grid: Array) -> Marginal | None:
        if self.base.means.shape[1] == 1:
            pdf = np.exp(self._within(grid[None]))
        else:
            others = np.linspace(*_conditional_range(self.base, state, grid), _NODES, axis=1)
            points = np.array([np.repeat(grid, _NODES), others.ravel()])[:: -1 if state else 1]
            pdf = np.exp(self._within(points)).reshape(others.shape).sum(axis=1) * (others[:, 1] - others[:, 0])
        return integrated(grid, pdf)


DensityFunction = Shaped | PulledBack


def stated(start: IndependentStart) -> str:
    """Returns the start as the `base` of a `PulledBack`."""
    return _LAWS.dump_json(_LAWS.validate_python(start.laws), exclude_none=True).decode()


def _floored(log_density: Callable[[Array], Array], points: Array, added: Array) -> Array:
    """A point that has no place in the other coordinates has no density."""
    inside = np.isfinite(points).all(axis=0) & np.isfinite(added)
    logs = np.full(len(added), LOG_FLOOR)
    logs[inside] = np.maximum(log_density(points[:, inside]) + added[inside], LOG_FLOOR)
    return logs


def _conditional_range(law: Mixture, state: int, values: Array) -> tuple[Array, Array]:
    """Where the other state of a planar law lies, at each value of this one."""
    other = 1 - state
    variances = law.covariances[:, state, state]
    offsets = values[:, None] - law.means[:, state]
    slopes = law.covariances[:, 0, 1] / variances
    logs = np.log(law.weights / np.sqrt(variances) + 1e-300) - offsets**2 / (2 * variances)
    left = _REACH**2 + 2 * (logs - logs.max(axis=1, keepdims=True))
    widths = np.sqrt(np.maximum(left * (law.covariances[:, other, other] - slopes**2 * variances), 0))
    centres = law.means[:, other] + slopes * offsets
    lows = np.where(left > 0, centres - widths, np.inf)
    highs = np.where(left > 0, centres + widths, -np.inf)
    return lows.min(axis=1), highs.max(axis=1)
