"""The law of a pair of states, on a grid that follows it, and the levels that hold given shares of its mass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.charts import Warp
from proxflow.laws.confined import Confined
from proxflow.laws.function import Shaped
from proxflow.laws.gaussians import Mixture, is_regular
from proxflow.laws.initial import GaussianStart
from proxflow.laws.region import Region
from proxflow.outputs.solution import Solution

LogDensity = Callable[[Array], Array]
_NODES = 120
"""The grid has so many along each axis."""
_DRAWS = 4000
"""The draws from the law by which the nodes are placed."""
_MOST_WORK = 1e8
"""A stored density is used only if its cost on the whole grid is under this."""
_MISSED_MASS = 0.02
"""Of a grid that has resolved the law."""
_FEWEST_POINTS = 20
"""With fewer points there is no kernel density estimate."""
_MOST_POINTS = 2000
"""More points than this are thinned for it."""
_SLANTED = 0.9
"""The correlation from which the grid is sheared to follow the law."""


class Plane(NamedTuple):
    """The joint density of two states on a grid, for a contour plot."""

    x: Array
    y: Array
    density: Array
    levels: Array
    """Above each lies one of the shares that were asked for."""
    is_smoothed: bool
    """Whether it is a kernel estimate from the returned points."""


def plane_of(result: Solution, pair: tuple[int, int], time: int, shares: Array) -> Plane | None:
    """Of the paths that are still moving. None if they lie on a line, or are too few."""
    region = result.region_at(time).of_states(pair)
    moving = 1.0 if result.survival is None else result.survival[time]
    law: Mixture | None
    if (section := result.section_at(time)) and set(pair) <= set(result.density_columns):
        rows = [result.density_columns.index(state) for state in pair]
        law = section.mixture.mapped(np.eye(len(result.density_columns))[rows])
        region = section.region.of_states(rows)
    elif law := result.mixtures[time]:
        law = law.mapped(np.eye(len(result.states))[list(pair)])
    for log_density in _candidates(result, pair, time, Confined(law, region, moving) if law else None):
        draws = GaussianStart(law).sample(_DRAWS, np.random.default_rng(0)) if law else _cloud(result, pair, time)[0]
        x, y, areas = _grid(region.wrapped(draws), region)
        density = _on_grid(log_density, x, y)
        if abs((masses := density * areas).sum() / moving - 1) < _MISSED_MASS:
            return Plane(x, y, density, _levels(density.ravel(), masses.ravel(), shares), False)
    return _smoothed(*_cloud(result, pair, time), region, shares)


def _candidates(result: Solution, pair: tuple[int, int], time: int, plain: Confined | None) -> list[LogDensity]:
    """The best first."""
    law = result.density_at(time)
    found = list[LogDensity]()
    if law and len(result.states) == 2 and not result.sections and law.work * _NODES**2 <= _MOST_WORK:
        return [lambda points: law.log_density(points[:, np.argsort(pair)]), *([plain.log_density] if plain else [])]
    if isinstance(law, Shaped) and isinstance(law.chart, Warp):
        base = law.base.mapped(np.eye(len(result.states))[list(pair)])
        found.append(Shaped(base, Warp(law.chart.bounds[list(pair)])).log_density)
    # Beyond a curved level the images are negative, so they cannot be summed over the other states.
    return found + ([plain.log_density] if plain and result.region_at(time).cuts is None else [])


def _cloud(result: Solution, pair: tuple[int, int], time: int) -> tuple[Array, Array]:
    weights = result.weights[time] * (1 if result.stopped is None else ~result.stopped[time])
    rows = np.flatnonzero(weights)
    rows = rows[:: len(rows) // _MOST_POINTS + 1]
    return result.points[time, rows][:, pair].T, weights[rows] / weights[rows].sum()


def _smoothed(points: Array, weights: Array, region: Region, shares: Array) -> Plane | None:
    """A kernel density estimate. It blurs the law, so the levels are set by the points that they hold."""
    if len(weights) < _FEWEST_POINTS or not is_regular(covariance := np.cov(points, aweights=weights, bias=True)):
        return None
    bandwidth = 0.5 * (weights @ weights) ** (1 / 3) * covariance
    law = Confined(Mixture(weights, points.T, np.tile(bandwidth, (len(weights), 1, 1))), region)
    x, y, _ = _grid(points, region)
    return Plane(
        x, y, _on_grid(law.log_density, x, y), _levels(np.exp(law.log_density(points.T)), weights, shares), True
    )


def _on_grid(log_density: LogDensity, x: Array, y: Array) -> Array:
    return np.exp(np.minimum(log_density(np.c_[x.ravel(), y.ravel()]), 700)).reshape(x.shape)


def _levels(values: Array, masses: Array, shares: Array) -> Array:
    order = np.argsort(-values)
    return np.interp(shares * masses.sum(), np.cumsum(masses[order]), values[order])


def _grid(draws: Array, region: Region) -> tuple[Array, Array, Array]:
    """With the area about each node."""
    covariance = np.cov(draws)
    is_slanted = covariance[0, 1] ** 2 > _SLANTED**2 * covariance[0, 0] * covariance[1, 1] and not len(region.walled)
    slope = covariance[0, 1] / covariance[0, 0] if is_slanted else 0.0
    (along, widths), (across, heights) = map(_nodes, (draws[0], draws[1] - slope * draws[0]), region.bounds)
    x, offsets = np.meshgrid(along, across)
    return x, offsets + slope * x, np.outer(heights, widths)


def _nodes(values: Array, bounds: Array) -> tuple[Array, Array]:
    """They are denser where the values are. With the length about each."""
    inner = np.quantile(values, np.linspace(0.001, 0.999, 25))
    margins = 0.2 * np.ptp(inner) * np.array([-1, 1])
    knots = np.clip(np.r_[inner[0] + margins[0], inner, inner[-1] + margins[1]], *bounds)
    places = (knots - knots[0]) / (np.ptp(knots) or 1) + np.linspace(0, 1, len(knots))
    nodes = np.interp(np.linspace(0, places[-1], _NODES), places, knots)
    return nodes, np.diff(np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]])
