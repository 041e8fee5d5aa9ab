"""Finds for each smoothed state a path of the filter that ends near it, whose past can stand for its own.

Given the state, the past is independent of later readings. So this draws from the backward kernel with no transition
density. The gap that is left is closed by a local regression, as in Beaumont, Zhang and Balding (2002).
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, column_codes
from proxflow.laws.gaussians import Frame

_FEWEST, _PER_STATE = 100, 30
"""Paths for a regression: at least, and for each of its coefficients."""
_FEWEST_NEIGHBOURS = 16
_CROWDED = 4
"""A cell that holds so many times its share of the smoothed states stays large, so that they have enough pasts."""
_RIDGE = 1e-8


class Matching(NamedTuple):
    """Each array has an entry or a column for each smoothed state."""

    chosen: Array
    cells: Array
    """Numbers for the sets of paths that were chosen from."""
    gaps: Array
    """From the chosen path's end to the smoothed state, in the coordinates of `ends`."""
    ends: Array
    """r×n, of all the paths, standardised."""
    groups: list[tuple[Array, Array]]
    """For each regression, its paths and its smoothed states."""
    reach: Array
    """The squared distance of the smoothed states from their regression's paths, in the spread of those."""
    is_lost: Array
    """Whether no path had its labels."""

    def corrections(self, values: Array) -> Array:
        """What to add to the chosen paths' values, from rows of them on all the paths."""
        found = np.zeros((len(values), len(self.chosen)))
        for paths, states in self.groups:
            ends = self.ends[:, paths]
            ends -= ends.mean(axis=1, keepdims=True)
            found[:, states] = values[:, paths] @ ends.T @ _inverse(ends @ ends.T) @ self.gaps[:, states]
        return found


def match(ends: Array, states: Array, labels: Array, generator: np.random.Generator) -> Matching:
    """Of r×n `ends` and r×m `states`. The rows of `labels` have both, side by side, and must agree exactly."""
    count = ends.shape[1]
    strata = column_codes(labels)
    sizes = np.bincount(strata[:count], minlength=strata.max() + 1)
    is_lost = sizes[strata[count:]] == 0
    strata[count:][is_lost] = sizes.argmax()
    if len(ends):
        frame = Frame.of_cloud(ends, np.full(count, 1 / count))
        ends, states = frame.inward(ends), frame.inward(states)
    cells, spans = _divided(np.hstack([ends, states]), strata, count)
    order, sizes = np.argsort(cells[:count], kind="stable"), np.bincount(cells[:count])
    own = cells[count:]
    chosen = order[(np.cumsum(sizes) - sizes)[own] + (sizes[own] * generator.random(len(own))).astype(np.int64)]
    pairs = _groups(order, spans) if len(ends) else []
    reach = np.zeros(len(own))
    for paths, members in pairs:
        offsets = ends[:, paths] - (centre := ends[:, paths].mean(axis=1, keepdims=True))
        gap = states[:, members].mean(axis=1) - centre[:, 0]
        reach[members] = gap @ _inverse(offsets @ offsets.T / len(paths)) @ gap
    return Matching(chosen, own, states - ends[:, chosen], ends, pairs, reach, is_lost)


def _divided(points: Array, cells: Array, count: int) -> tuple[Array, Array]:
    """A k-d tree of the first `count` points, cut at the means. It gives each point its leaf.

    Each later point also gets the smallest cell around it with enough for a regression, or else all of them, as the
    start and the length of their run in the order of the leaves.
    """
    enough, queries = max(_FEWEST, _PER_STATE * (len(points) + 1)), points.shape[1] - count
    spans, columns = np.tile([[0], [count]], queries), np.arange(len(cells))
    while len(points):
        own, length = cells[:count], cells.max() + 1
        sizes, asked = np.bincount(own, minlength=length), np.bincount(cells[count:], minlength=length)
        if sizes.max() >= enough:
            runs = np.array([np.cumsum(sizes) - sizes, sizes]).take(cells[count:], axis=1)
            spans = np.where(runs[1] >= enough, runs, spans)
        is_even = asked * count <= _CROWDED * sizes * queries
        splits = (asked > 0) & (sizes >= 2 * np.where(is_even, _FEWEST_NEIGHBOURS, enough))
        means, squares = (
            np.array([np.bincount(own, row, length) for row in rows]) / sizes
            for rows in (points[:, :count], points[:, :count] ** 2)
        )
        variances = np.nan_to_num(squares - means**2)
        axes = variances.argmax(axis=0)
        splits &= variances.max(axis=0) > 1e-12
        if not splits.any():
            break
        cuts = np.where(splits, means[axes, np.arange(length)], np.inf)
        cells = (np.arange(length) + np.cumsum(splits) - splits)[cells] + (points[axes[cells], columns] > cuts[cells])
    return cells, spans


def _groups(order: Array, spans: Array) -> list[tuple[Array, Array]]:
    keys = spans[0] * (len(order) + 1) + spans[1]
    by_key = np.argsort(keys, kind="stable")
    groups = np.split(by_key, np.flatnonzero(np.diff(keys[by_key])) + 1)
    return [(order[spans[0, one[0]] :][: spans[1, one[0]]], one) for one in groups]


def _inverse(scatter: Array) -> Array:
    """Along a direction in which the paths do not differ, it leaves the slopes 0."""
    return np.linalg.inv(scatter + (_RIDGE * np.trace(scatter) + 1e-300) * np.eye(len(scatter)))
