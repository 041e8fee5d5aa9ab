"""Sums a weighted cloud up in a few groups, each of which stands at one point."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.cells import split_cells
from proxflow.laws.gaussians import Frame

_MOST_LABELS = 16
"""A state with no more values than this is a label."""
_SAMPLED = 48
"""So many points are looked at first, which spares most states a sort."""
_FIRST = 1e3
"""The scale of a label, which is so large that cells split along it first."""
_PASSIVE = 1e-9
"""The scale of a row that must have no part in the splitting."""


def grouped(points: Array, weights: Array, rows: Array, count: int) -> tuple[Array, Array]:
    """The places of `count` groups of d×n points, and each row's weighted sum over each. Spare ones are empty.

    A state that takes only a few values is a label. Groups have its very values, so that comparisons with it hold.
    """
    labels = {state: found for state, row in enumerate(points) if (found := _labels(row))}
    free = [state for state in range(len(points)) if state not in labels]
    frame = _frame(points[free], weights)
    white = frame.inward(points[free])
    origins = rows[:, :1]
    spans = rows.max(axis=1) - rows.min(axis=1)
    scales = spans[varying := spans > 0, None] / _PASSIVE
    stacked = np.vstack([white, *(_FIRST * codes for _, codes in labels.values()), (rows - origins)[varying] / scales])
    masses, means, _ = split_cells(stacked if len(stacked) else 0 * points, weights, count)
    places = np.empty((len(points), count))
    sums = np.zeros((len(rows), count))
    used = len(masses)
    for (state, (values, _)), code in zip(labels.items(), means.T[len(white) :], strict=False):
        places[state, :used] = values[np.rint(code / _FIRST).astype(np.int64)]
    places[free, :used] = frame.outward(_stretched(means.T[: len(white)], masses))
    places[:, used:] = places[:, :1]
    sums[:, :used] = origins * masses
    sums[varying, :used] += means.T[len(white) + len(labels) : len(stacked)] * scales * masses
    return places, sums


def _labels(values: Array) -> tuple[Array, Array] | None:
    """The few values that there are, and each point's place among them."""
    if len(set(values[:_SAMPLED].tolist())) > _MOST_LABELS:
        return None
    distinct, codes = np.unique(values, return_inverse=True)
    return (distinct, codes) if len(distinct) <= _MOST_LABELS else None


def _frame(points: Array, weights: Array) -> Frame:
    """This runs at each step of each replica, so a line is spared the eigenvectors."""
    if len(points) > 1:
        return Frame.of_cloud(points, weights)
    mean = points @ weights
    spread = np.sqrt((points - mean[:, None]) ** 2 @ weights)[:, None]
    if not (spread > 1e-14 * np.abs(mean)).any():
        return Frame(mean, np.empty((0, len(mean))), np.empty((len(mean), 0)))
    return Frame(mean, 1 / spread, spread)


def _stretched(centres: Array, masses: Array) -> Array:
    """Means alone lack the spread within the groups. Stretching them restores the covariance."""
    if len(centres) <= 1:
        return np.asarray(centres / np.sqrt(np.maximum(centres**2 @ masses, 0.25))[:, None])
    values, vectors = np.linalg.eigh((centres * masses) @ centres.T)
    return np.asarray((vectors / np.sqrt(np.maximum(values, 0.25))) @ vectors.T @ centres)
