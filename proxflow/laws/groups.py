"""Sums a weighted cloud up in a few groups, each of which stands at one point."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.cells import split_cells
from proxflow.laws.gaussians import Frame

_MOST_LABELS, _SAMPLED = 16, 512
_FIRST, _PASSIVE = 1e3, 1e-9
"""The scales of a label, along which cells then split first, and of a row that must have no part in the splitting."""


def grouped(points: Array, weights: Array, rows: Array, count: int) -> tuple[Array, Array]:
    """The places of `count` groups of d×n points, and each row's weighted sum over each. Spare ones are empty.

    A state that takes only a few values is a label. Groups have its very values, so that comparisons with it hold.
    """
    is_label = np.array([_is_label(row) for row in points])
    labels = [np.unique(row, return_inverse=True) for row in points[is_label]]
    frame = None if is_label.all() else Frame.of_cloud(points[~is_label], weights)
    white = frame.inward(points[~is_label]) if frame else points[:0]
    origins, varying = rows[:, :1], np.ptp(rows, axis=1) > 0
    scales = np.ptp(rows[varying], axis=1)[:, None] / _PASSIVE
    stacked = np.vstack([white, *(_FIRST * codes for _, codes in labels), (rows - origins)[varying] / scales])
    masses, means, _ = split_cells(stacked if len(stacked) else 0 * points, weights, count)
    centres, codes, offsets = np.split(means.T[: len(stacked)], np.cumsum([len(white), len(labels)]))
    places, sums = np.empty((len(points), len(masses))), np.repeat(origins, len(masses), axis=1)
    for state, (values, _), code in zip(np.flatnonzero(is_label), labels, codes, strict=True):
        places[state] = values[np.rint(code / _FIRST).astype(np.int64)]
    if frame:
        places[~is_label] = frame.outward(_stretched(centres, masses))
    sums[varying] += offsets * scales
    spare = ((0, 0), (0, count - len(masses)))
    return np.pad(places, spare, mode="edge"), np.pad(sums * masses, spare)


def _is_label(values: Array) -> bool:
    return all(len(np.unique(some)) <= _MOST_LABELS for some in (values[:_SAMPLED], values))


def _stretched(centres: Array, masses: Array) -> Array:
    """Means alone lack the spread within the groups. Stretching them restores the covariance."""
    values, vectors = np.linalg.eigh((centres * masses) @ centres.T)
    return np.asarray((vectors / np.sqrt(np.maximum(values, 0.25))) @ vectors.T @ centres)
