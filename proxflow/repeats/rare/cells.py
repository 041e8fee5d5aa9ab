"""The cells of a weighted ensemble at one stage: bands of the score, each cut in eight along the features."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.repeats.rare.score import STRATUM

DEPTH = 3
"""Each band is halved so many times, so that paths which differ in other features are kept too."""
_BAND = 1.0
"""From one band to the next, the log of the mass that is nearer to the outcome falls by this."""


class Cells(NamedTuple):
    """The bins within which paths are split and merged: a k-d tree in each band of the score."""

    edges: Array
    """These scores lie between the bands."""
    rows: list[Array]
    cuts: list[Array]
    """For each depth and each cell so far, the feature and the value at which it is cut."""

    @classmethod
    def around(cls, scores: Array, features: Array, weights: Array, least: float) -> "Cells":
        """Each cut is halfway between the outermost paths, so that those which stray get cells of their own."""
        order = np.argsort(scores)
        strata = np.rint(scores[order] / STRATUM)
        nearer = weights[order]
        for some in np.split(nearer, 1 + np.flatnonzero(np.diff(strata))):
            np.cumsum(some, out=some)
        bands = np.floor(np.log(np.maximum(nearer, least) / weights.sum()).clip(max=-1e-9) / _BAND)
        between = STRATUM * (np.unique(strata)[:-1] + 0.5)
        within = scores[order][np.flatnonzero((np.diff(bands) > 0) & (np.diff(strata) == 0))]
        cells = cls(np.union1d(within, between), [], [])
        codes = cells.edges.searchsorted(scores)
        for depth in range(DEPTH):
            order = np.argsort(codes.astype(np.int16), kind="stable")
            filled, firsts = np.unique(codes[order], return_index=True)
            low, high = (ends.reduceat(features[:, order], firsts, axis=1) for ends in (np.minimum, np.maximum))
            rows = np.zeros((len(cells.edges) + 1) << depth, np.int16)
            cuts = np.full((len(cells.edges) + 1) << depth, np.inf, np.float32)
            rows[filled] = widest = (high - low).argmax(axis=0)
            cuts[filled] = (low + high)[widest, np.arange(len(filled))] / 2
            cells.rows.append(rows)
            cells.cuts.append(cuts)
            codes = _halved(codes, features, rows, cuts)
        return cells

    @property
    def size(self) -> int:
        return (len(self.edges) + 1) << DEPTH

    def of(self, scores: Array, features: Array) -> Array:
        codes = self.edges.searchsorted(scores)
        for rows, cuts in zip(self.rows, self.cuts, strict=True):
            codes = _halved(codes, features, rows, cuts)
        return codes


def _halved(codes: Array, features: Array, rows: Array, cuts: Array) -> Array:
    values = features.ravel().take(rows.take(codes) * np.int64(len(codes)) + np.arange(len(codes)))
    return np.asarray(2 * codes + (values > cuts.take(codes)))


def resampled(codes: Array, weights: Array, needs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """Each path's parent and weight. Cells get paths by their `needs`, and keep their mass on average.

    It is systematic resampling, with the paths in the order of their cells.
    """
    order = np.argsort(codes.astype(np.int16), kind="stable")
    count = len(codes)
    masses = np.bincount(codes, weights, len(needs))
    numbers = count * needs * (masses > 0) / (needs @ (masses > 0))
    each = np.divide(masses, numbers, out=np.zeros(len(needs)), where=numbers > 0)
    ends = np.cumsum(np.divide(weights, each[codes], out=np.zeros(count), where=weights > 0)[order])
    copies = np.diff(
        np.floor(ends * (count / ends[-1]) + generator.random()).clip(max=count).astype(np.int64), prepend=0
    )
    parents = np.repeat(order, copies)
    return parents, each[codes[parents]]
