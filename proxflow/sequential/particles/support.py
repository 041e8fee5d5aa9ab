"""Estimates the support of each stratum, the paths with one past, so that regularisation does not move them out of it.

A level that paths crossed long ago can cut off a speed, for example. Two levels can cut out a band of speeds. Such a
place shows as a slab that has paths of other strata and none of this one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Frame

_MISSING = 6
"""Effective paths that a stratum would have had beyond its last one, from which its end is taken for real."""
_NEIGHBOURS = 16
"""A gap is real if it holds more paths than so many effective members span on either side. Few do by chance."""
_MOST_SHARING = 8
"""The largest strata, whose axes serve for all. Those that fill a narrow gap show its direction best."""


class Support(NamedTuple):
    """All points outside some slabs, each of which is low < normal·x < high."""

    normals: Array
    lows: Array
    highs: Array

    def contains(self, points: Array) -> Array:
        heights = self.normals @ points
        is_excluded = (heights > self.lows + 1e-12 * np.abs(self.lows)) & (heights < self.highs)
        return np.asarray(~is_excluded.any(axis=0))


def stratum_supports(points: Array, strata: list[Array], effective_size: float) -> Iterator[Support]:
    """Yields the support of each stratum. The points have equal weights."""
    count = points.shape[1]
    frame = Frame.of_cloud(points, np.full(count, 1 / count))
    axes = [_axes(frame, points[:, members]) for members in strata]
    shared = np.vstack(axes[:_MOST_SHARING])
    shared_heights = np.sort(shared @ points)
    for members, own in zip(strata, axes, strict=True):
        effective = effective_size * len(members) / count
        inside = points[:, members]
        slabs = list(_ends(np.vstack([own, -own]), points, members, effective))
        slabs += _gaps(shared, shared_heights, inside, effective)
        table = np.array(slabs).reshape(-1, len(points) + 2)
        yield Support(table[:, :-2], table[:, -2:-1], table[:, -1:])


def _axes(frame: Frame, points: Array) -> Array:
    """The directions in which these points differ from the whole cloud, by their spread and by their mean."""
    own = frame.inward(points)
    return np.vstack([np.linalg.eigh(np.atleast_2d(np.cov(own)))[1].T, own.mean(axis=1)]) @ frame.whiten


def _ends(normals: Array, points: Array, members: Array, effective: float) -> Iterator[Array]:
    """Yields the half-spaces beyond the stratum's last path in which it would have had more, had it gone on."""
    for normal, heights in zip(normals, normals @ points, strict=True):
        limit = heights[members].max()
        if (heights > limit).mean() * effective > _MISSING:
            yield np.r_[normal, limit, np.inf]


def _gaps(normals: Array, heights: Array, inside: Array, effective: float) -> Iterator[Array]:
    """`heights` are those of all the paths, in order. A stratum's share of them varies, so gaps are judged locally."""
    neighbours = int(_NEIGHBOURS * inside.shape[1] / effective)
    for normal, others, own in zip(normals, heights, np.sort(normals @ inside), strict=True):
        below = others.searchsorted(own, "left")
        above = others.searchsorted(own, "right")
        ranks = np.pad(below, neighbours, mode="edge")
        spans = ranks[neighbours:] - ranks[:-neighbours]
        around = np.maximum(spans[: len(own) - 1], spans[neighbours + 1 :])
        for last in np.flatnonzero(below[1:] - above[:-1] > np.maximum(around, neighbours)):
            yield np.r_[normal, own[last], own[last + 1] - 1e-12 * abs(own[last + 1])]
