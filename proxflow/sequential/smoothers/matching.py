"""Finds for each smoothed state a path of the filter that ends near it, whose past can stand for its own.

Given the state, the past is independent of later readings. So this draws from p(xₖ | xₖ₊₁, y₁…ₖ) with no transition
density. The neighbours are those in one leaf of a k-d tree.
The gap that is left is closed by a local regression, as in Beaumont, Zhang and Balding (2002).
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, column_codes
from proxflow.kernels.neighbours import applied, cross_products, divide
from proxflow.laws.gaussians import Frame

_FEWEST = 100
"""The fewest paths for a regression."""
_PER_STATE = 30
"""The paths for each of its coefficients."""
_FEWEST_NEIGHBOURS = 16
"""The fewest paths in a leaf, from which a past is chosen."""
_CROWDED = 4
"""A cell that holds so many times its share of the smoothed states stays large, so that they have enough pasts."""
_PRIOR = 4
"""The slopes over all paths count in a cell as so many paths, a typical gap apart. Where the cell holds copies of a few
ancestors, its own slopes across them would be wild."""


class Regressions(NamedTuple):
    """Ridge regressions on the ends of the paths, standardised. Each is over one run of them."""

    order: Array
    ends: Array
    """r×n, in that order."""
    runs: Array
    scatters: Array
    ridges: Array
    """G×1×r."""
    inverses: Array

    @classmethod
    def on(cls, ends: Array, order: Array, runs: Array, squared_gaps: Array) -> "Regressions":
        ends = ends.take(order, axis=1)
        scatters = cross_products(ends, ends, runs)
        ridges = _PRIOR * squared_gaps.T[:, None] + 1e-9 * np.trace(scatters, axis1=1, axis2=2)[:, None, None] + 1e-20
        return cls(order, ends, runs, scatters, ridges, np.linalg.inv(scatters + ridges * np.eye(len(ends))))

    def slopes(self, values: Array) -> Array:
        values = values.take(self.order, axis=1)
        overall = values @ self.ends.T / len(self.order)
        return np.asarray((cross_products(values, self.ends, self.runs) + overall * self.ridges) @ self.inverses)

    def reach(self, means: Array) -> Array:
        """The squared distance of each of these means from the paths of its run, in the spread of those."""
        sums = np.pad(self.ends.cumsum(axis=1), [(0, 0), (1, 0)])
        sizes = np.diff(self.runs)[:, 0]
        gaps = means - np.diff(sums[:, self.runs])[..., 0] / sizes
        return np.asarray(sizes * (gaps.T**2 / (self.scatters.diagonal(axis1=1, axis2=2) + 1e-9)).sum(axis=1))


class Matching(NamedTuple):
    """The filter's path that each smoothed state was given. Each array has an entry or a column for each state."""

    chosen: Array
    cells: Array
    """Numbers for the sets of paths that were chosen from."""
    is_lost: Array
    """Whether no path had its labels."""
    reach: Array
    gaps: Array
    """From the chosen path's end to the smoothed state, standardised."""
    groups: Array
    regressions: Regressions | None = None

    def corrections(self, values: Array) -> Array | float:
        """What to add to the chosen paths' values, from rows of them on all the paths."""
        return applied(self.regressions.slopes(values), self.groups, self.gaps) if self.regressions else 0.0


def match(ends: Array, states: Array, labels: Array, generator: np.random.Generator) -> Matching:
    """Of r×n `ends` and r×m `states`. The rows of `labels` have both, side by side, and must agree exactly."""
    count = ends.shape[1]
    strata = column_codes(labels)
    is_lost = np.bincount(strata[:count], minlength=strata.max() + 1)[strata[count:]] == 0
    strata[count:][is_lost] = np.bincount(strata[:count]).argmax()
    if len(ends):
        frame = Frame.of_cloud(ends, np.full(count, 1 / count))
        ends = frame.inward(ends)
        states = frame.inward(states)
    ends = np.ascontiguousarray(ends)
    states = np.ascontiguousarray(states)
    orders = np.argsort(strata[:count], kind="stable"), np.argsort(strata[count:], kind="stable")
    enough = max(_FEWEST, _PER_STATE * (len(ends) + 1))
    leaves = divide(ends, states, orders, _roots(strata, count), (_FEWEST_NEIGHBOURS, enough, _CROWDED))
    leaves = leaves[leaves[:, 3] > leaves[:, 2]]
    leaves = leaves[np.argsort(leaves[:, 2])]
    cells, chosen = np.empty((2, states.shape[1]), np.int64)
    cells[orders[1]], chosen[orders[1]] = _systematic_choice(leaves, orders[0], generator)
    if not len(ends):
        return Matching(chosen, cells, is_lost, np.zeros(len(cells)), states, cells)
    _, firsts, groups = np.unique(leaves[:, 4] * (count + 1) + leaves[:, 5], return_index=True, return_inverse=True)
    groups = groups[cells]
    gaps = states - ends.take(chosen, axis=1)
    regressions = Regressions.on(ends, orders[0], np.ascontiguousarray(leaves[firsts, 4:]), _means(gaps**2, groups))
    reach = regressions.reach(_means(states, groups))
    return Matching(chosen, cells, is_lost, reach[groups], gaps, groups, regressions)


def _means(rows: Array, groups: Array) -> Array:
    return np.array([np.bincount(groups, row) for row in rows]) / np.bincount(groups)


def _roots(strata: Array, count: int) -> Array:
    """A cell for each stratum that has paths. One with too few for a regression of its own takes that of all."""
    sizes = np.array([np.bincount(part, minlength=strata.max() + 1) for part in (strata[:count], strata[count:])])
    sizes = sizes[:, sizes[0] > 0]
    ends = sizes.cumsum(axis=1)
    return np.column_stack([ends[0] - sizes[0], ends[0], ends[1] - sizes[1], ends[1], 0 * ends[0], 0 * ends[0] + count])


def _systematic_choice(leaves: Array, order: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """The leaf of each state, in their order, and one of its paths. Dealing them systematically wastes none."""
    sizes = leaves[:, 1] - leaves[:, 0]
    wanted = leaves[:, 3] - leaves[:, 2]
    places = (generator.random(len(leaves)) - leaves[:, 2] / wanted).repeat(wanted)
    places += np.arange(len(places)) / wanted.repeat(wanted)
    within = np.minimum((places - np.floor(places)) * sizes.repeat(wanted), (sizes - 1).repeat(wanted))
    return np.arange(len(leaves)).repeat(wanted), order[leaves[:, 0].repeat(wanted) + within.astype(np.int64)]
