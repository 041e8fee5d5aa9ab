"""A log density of one state, on nodes that crowd where it bends. In logarithms its tails keep their digits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array

_DEPTH = 80.0
"""How far under its peak a log density is kept."""
_BEND = 0.04
"""The most that a node may lie off the chord between its neighbours. A Gaussian gets 3.5 nodes to its width."""
_PARTS = np.array([0.25, 0.5, 0.75])
"""A cell that is too coarse is cut at these shares."""
_MOST_ROUNDS = 30
"""So many cuts take any cell down to the rounding of its ends."""
_MOST_NODES = 100_000
"""This bounds the work on a density that is rough everywhere."""
_OVERSHOOT = 0.5
"""The most that a cubic may leave the range of its cell's ends, as it would beside a jump."""
_GAUSS = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5])
"""These are the two Gauss-Legendre points of a unit cell."""


class Table(NamedTuple):
    """A log density at some nodes, with cubics between them."""

    nodes: Array
    logs: Array

    def at(self, points: Array) -> Array:
        """Interpolates by the cubic through the four nearest nodes. It is −∞ beyond the ends."""
        nodes, logs = self
        cells = (nodes.searchsorted(points, "right") - 1).clip(0, len(nodes) - 2)
        first = (cells - 1).clip(0, len(nodes) - 4)
        slopes = np.diff(logs) / np.diff(nodes)
        bends = np.diff(slopes) / (nodes[2:] - nodes[:-2])
        twists = np.diff(bends) / (nodes[3:] - nodes[:-3])
        found = bends[first] + (points - nodes[first + 2]) * twists[first]
        found = logs[first] + (points - nodes[first]) * (slopes[first] + (points - nodes[first + 1]) * found)
        ends = logs[cells], logs[cells + 1]
        found = found.clip(np.minimum(*ends) - _OVERSHOOT, np.maximum(*ends) + _OVERSHOOT)
        return np.where((points >= nodes[0]) & (points <= nodes[-1]), found, -np.inf)

    def quadrature(self, nodes: Array | None = None) -> tuple[Array, Array, float]:
        """Two Gauss points in each cell, their masses, which sum to 1, and the log of the whole integral."""
        nodes = self.nodes if nodes is None else nodes
        widths = np.diff(nodes)
        points = (nodes[:-1, None] + widths[:, None] * _GAUSS).ravel()
        masses = np.exp(self.at(points) - self.logs.max()) * np.repeat(widths / 2, 2)
        return points, masses / masses.sum(), float(self.logs.max() + np.log(masses.sum()))

    def widths(self) -> Array:
        """At each node, the standard deviation of a Gaussian that bends as much."""
        nodes, logs = self
        bends = 2 * np.abs(np.diff(np.diff(logs) / np.diff(nodes))) / (nodes[2:] - nodes[:-2])
        return np.minimum(np.concatenate([bends[:1], bends, bends[-1:]]) ** -0.5, (nodes[-1] - nodes[0]) / 8)

    def refined(self, parts: int) -> Array:
        """Nodes that divide each cell into so many."""
        return np.interp(np.arange(parts * (len(self.nodes) - 1) + 1) / parts, np.arange(len(self.nodes)), self.nodes)

    def quantiles(self, levels: Array) -> Array:
        nodes = self.refined(8)
        masses = self.quadrature(nodes)[1].reshape(-1, 2).sum(axis=1)
        return np.interp(levels, np.r_[0, np.cumsum(masses)], nodes)


def tabulate(log_density: Callable[[Array], Array], nodes: Array) -> Table | None:
    """Divides the cells about each node that bends too much and may matter. None if it is 0 at every node."""
    logs = log_density(nodes)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(top := logs.max()):
            return None
        # Beside a jump to zero, the chord is taken from a value that is just out of reach.
        filled = np.where(logs > -np.inf, logs, top - 2 * _DEPTH)
        share = (nodes[1:-1] - nodes[:-2]) / (nodes[2:] - nodes[:-2])
        bends = np.abs(filled[1:-1] - filled[:-2] - share * (filled[2:] - filled[:-2]))
        highest = np.maximum(np.maximum(filled[:-2], filled[2:]), filled[1:-1]) + bends
        rough = (bends > _BEND) & (highest > top - _DEPTH)
        widths = np.diff(nodes)
        # A cell stays whole once it holds no mass to speak of, or is as narrow as its numbers allow.
        least = np.maximum(
            1e-7 * widths @ np.exp(np.minimum(filled[1:], filled[:-1]) - top), 64 * np.spacing(np.abs(nodes[1:]))
        )
        cells = np.flatnonzero((np.r_[rough, False] | np.r_[False, rough]) & (widths > least))
        if not len(cells) or len(nodes) > _MOST_NODES:
            break
        more = (nodes[cells, None] + widths[cells, None] * _PARTS).ravel()
        order = np.argsort(nodes := np.concatenate([nodes, more]), kind="stable")
        nodes = nodes[order]
        logs = np.concatenate([logs, log_density(more)])[order]
    first, last = np.flatnonzero(logs > logs.max() - _DEPTH)[[0, -1]]
    kept = slice(max(min(first - 1, len(nodes) - 4), 0), max(last + 2, 4))
    return Table(nodes[kept], np.maximum(logs[kept], logs.max() - 2 * _DEPTH))


def graded(nodes: Array, widths: Array, slope: float) -> Array:
    """The largest function under these widths that grows no faster than the slope."""
    offsets = slope * (nodes - nodes[np.argmin(widths)])
    rising = np.minimum.accumulate(widths - offsets) + offsets
    return np.minimum(rising, np.minimum.accumulate((widths + offsets)[::-1])[::-1] - offsets)
