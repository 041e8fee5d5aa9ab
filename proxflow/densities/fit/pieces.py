"""Cuts a known Gaussian mixture into narrower Gaussians, with none of the noise that cells have."""

from functools import cache

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Mixture, blend, square_root

_REACH = 4.3
_SPACING = 1.35
"""Of neighbouring pieces, in their own standard deviations. Their sum then ripples by 4e-5."""
_COUNTS = np.unique(np.geomspace(1, 401, 48).astype(np.int64) | 1)


def cut_into_pieces(law: Mixture, directions: Array, count: int) -> Mixture:
    """About `count` pieces in all. Each row of `directions` is a linear function to narrow, the first most."""
    each = count // len(law)
    if each < 3 or not len(directions):
        return law
    parts = [
        _cut(mean, root, directions, each) for mean, root in zip(law.means, square_root(law.covariances), strict=True)
    ]
    return blend(law.weights, parts)


def cut_along(law: Mixture, direction: Array, width: float) -> Mixture:
    """Each Gaussian in as many pieces as it takes for a linear function to spread by no more than `width` on them."""
    spreads = np.sqrt(law.covariances @ direction @ direction)
    counts = _COUNTS[np.searchsorted(_narrowings(), spreads / width).clip(max=len(_COUNTS) - 1)]
    groups = {count: counts == count for count in np.unique(counts).tolist()}
    parts = [cut_in(law.select(chosen), direction, count) for count, chosen in groups.items()]
    whole = blend(np.array([law.weights[chosen].sum() for chosen in groups.values()]), parts)
    return whole.select(whole.weights > 1e-6 / len(whole))


def cut_in(law: Mixture, direction: Array, count: int) -> Mixture:
    """Each Gaussian in so many pieces, on which a linear function is narrower."""
    (masses, places, variance), steps = unit_pieces(count), law.covariances @ direction
    steps /= np.sqrt(steps @ direction)[:, None]
    means = (law.means[:, None] + places[:, None] * steps[:, None]).reshape(-1, len(direction))
    covariances = law.covariances - (1 - variance) * steps[:, :, None] * steps[:, None]
    return Mixture(np.outer(law.weights, masses).ravel(), means, np.repeat(covariances, count, axis=0))


def _narrowings() -> Array:
    return np.array([unit_pieces(count)[2] ** -0.5 for count in _COUNTS.tolist()])


def _cut(mean: Array, root: Array, directions: Array, count: int) -> Mixture:
    _, widths, axes = np.linalg.svd(directions @ root, full_matrices=False)
    widths = widths[widths > 1e-6 * widths[0]]
    if not len(widths):
        return Mixture.single(mean, root @ root.T)
    counts = _share_out(widths, count)
    weights, offsets, kept = np.ones(1), np.zeros((1, len(mean))), np.eye(len(mean))
    for axis, pieces in zip(axes, counts, strict=False):
        masses, places, variance = unit_pieces(int(pieces))
        weights = np.outer(weights, masses).ravel()
        offsets = (offsets[:, None] + places[:, None] * axis).reshape(len(weights), -1)
        kept -= (1 - variance) * np.outer(axis, axis)
    covariances = np.broadcast_to(root @ kept @ root.T, (len(weights), *kept.shape))
    return Mixture(weights, mean + offsets @ root.T, covariances).select(weights > 1e-6 / len(weights))


def _share_out(widths: Array, count: int) -> Array:
    """Odd numbers of pieces for each axis, given two at a time to the axis whose pieces are widest."""
    counts = np.ones(len(widths), np.int64)
    while True:
        axis = np.argmax(widths / np.sqrt(counts))
        if counts.prod() // counts[axis] * (counts[axis] + 2) > count or counts[axis] > 100:
            return counts
        counts[axis] += 2


@cache
def unit_pieces(count: int) -> tuple[Array, Array, float]:
    """Masses, means and the common variance of pieces that add up to N(0, 1)."""
    if count <= 7:
        places, masses = np.polynomial.hermite_e.hermegauss(count)
        variance = {1: 1.0, 3: 0.65, 5: 0.52, 7: 0.44}[count]
    else:
        places = np.linspace(-_REACH, _REACH, count)
        masses, ratio = np.exp(-(places**2) / 2), ((places[1] - places[0]) / _SPACING) ** 2
        variance = ratio / (1 + ratio)
    masses = masses / masses.sum()
    return masses, places * np.sqrt((1 - variance) / (masses @ places**2 or 1)), variance
