"""The 2-Wasserstein distance between two samples: by sorting on a line, and else as an assignment (Crouse, 2016).

W₂² = min over permutations π of Σᵢ |xᵢ − y_π(i)|²/n
"""

import numpy as np

from proxflow.common.arrays import Array

_SPLITS_ON_A_LINE = 64
"""The random splits for the floor, where a distance needs only a sort."""
_FEWEST_SPLITS = 4
"""The fewest where it needs an assignment."""
_ASSIGNED_ROWS = 4000
"""The rows that all the assignments of a floor share."""
_COPIED_ROWS = 400
"""Equal rows make an assignment slow."""


def wasserstein(first: Array, second: Array, periods: Array) -> float:
    """For an assignment, the larger sample is cut to a multiple of the smaller."""
    if _is_a_line(periods):
        return _on_a_line(np.sort(first[:, 0]), np.sort(second[:, 0]))
    few, many = sorted((first, second), key=len)
    copies = max(min(len(many), _COPIED_ROWS) // len(few), 1)
    return _assigned(np.repeat(few, copies, axis=0), many[: copies * len(few)], periods)


def wasserstein_floor(
    first: Array, second: Array, periods: Array, generator: np.random.Generator, differ: bool
) -> float:
    """The mean distance between random parts of the pooled samples, of the same sizes.

    Samples that `differ` are first moved onto one mean, since the gap between them is no part of either law.
    """
    pooled = np.vstack([first, second + differ * _gap(first, second, periods)])
    count = _SPLITS_ON_A_LINE if _is_a_line(periods) else max(_ASSIGNED_ROWS // len(pooled), _FEWEST_SPLITS)
    splits = (generator.permutation(pooled) for _ in range(min(count, _SPLITS_ON_A_LINE)))
    return float(np.mean([wasserstein(one[: len(first)], one[len(first) :], periods) for one in splits]))


def _is_a_line(periods: Array) -> bool:
    return len(periods) == 1 and not periods[0]


def _gap(first: Array, second: Array, periods: Array) -> Array:
    """Between the means, which are circular for a periodic state."""
    rates = 2 * np.pi / np.where(periods > 0, periods, 1)
    one, other = (np.exp(1j * rates * points).mean(axis=0) for points in (first, second))
    return np.where(periods > 0, np.angle(one * other.conj()) / rates, first.mean(axis=0) - second.mean(axis=0))


def _on_a_line(first: Array, second: Array) -> float:
    """The two quantile functions are steps, which change at whole multiples of 1 / (n m)."""
    n = len(first)
    m = len(second)
    edges = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
    return float(np.sqrt(np.diff(edges) @ (first[edges[:-1] // m] - second[edges[:-1] // n]) ** 2 / (n * m)))


def _assigned(first: Array, second: Array, periods: Array) -> float:
    """A gap between the means adds its square to every assignment, and the search is far quicker without it."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    plain = periods == 0
    gap = _gap(first, second, periods)[plain]
    costs = cdist(first[:, plain], second[:, plain] + gap, "sqeuclidean")
    for state in np.flatnonzero(periods):
        arcs = np.subtract.outer(first[:, state], second[:, state]) % periods[state]
        costs += np.minimum(arcs, periods[state] - arcs) ** 2
    return float(np.sqrt(costs[linear_sum_assignment(costs)].mean() + gap @ gap))
