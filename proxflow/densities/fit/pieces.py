"""Cuts a known Gaussian mixture into narrower Gaussians, with none of the noise that cells have."""

from functools import cache

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Mixture, blend, square_root

_REACH = 4.3
"""Pieces cover so many standard deviations on each side, which leaves out 2e-5 of the mass."""
_SPACING = 1.35
"""Neighbouring pieces stand so many of their own standard deviations apart. Their sum then ripples by 4e-5."""
_MOST_ON_AXIS = 101
"""Each then has a sixteenth of the whole's spread."""
_COUNTS = np.unique(np.geomspace(1, 401, 48).astype(np.int64) | 1)


def cut_into_pieces(law: Mixture, directions: Array, count: int) -> Mixture:
    """Makes about `count` pieces in all. Each row of `directions` is a linear function to narrow, the first most."""
    each = count // len(law)
    if each < 3 or not len(directions):
        return law
    parts = [
        _cut(mean, root, directions, each) for mean, root in zip(law.means, square_root(law.covariances), strict=True)
    ]
    return blend(law.weights, parts)


def cut_along(law: Mixture, direction: Array, width: float) -> Mixture:
    """Cuts each Gaussian until a linear function spreads by no more than `width` on the pieces."""
    spreads = np.sqrt(law.covariances @ direction @ direction)
    narrowings = [unit_pieces(count)[2] ** -0.5 for count in _COUNTS.tolist()]
    counts = _COUNTS[np.searchsorted(narrowings, spreads / width).clip(max=len(_COUNTS) - 1)]
    groups = {count: counts == count for count in np.unique(counts).tolist()}
    parts = [cut_in(law.select(chosen), direction, count) for count, chosen in groups.items()]
    whole = blend(np.array([law.weights[chosen].sum() for chosen in groups.values()]), parts)
    return whole.select(whole.weights > 1e-6 / len(whole))


def cut_in(law: Mixture, direction: Array, count: int) -> Mixture:
    """Cuts each Gaussian into so many pieces, on which a linear function is narrower."""
    masses, places, variance = unit_pieces(count)
    steps = law.covariances @ direction
    steps /= np.sqrt(np.maximum(steps @ direction, 1e-300))[:, None]
    means = (law.means[:, None] + places[:, None] * steps[:, None]).reshape(-1, len(direction))
    covariances = law.covariances - (1 - variance) * steps[:, :, None] * steps[:, None]
    return Mixture(np.outer(law.weights, masses).ravel(), means, np.repeat(covariances, count, axis=0))


def _cut(mean: Array, root: Array, directions: Array, count: int) -> Mixture:
    _, widths, axes = np.linalg.svd(directions @ root, full_matrices=False)
    widths = widths[widths > 1e-6 * widths[0]]
    if not len(widths):
        return Mixture.single(mean, root @ root.T)
    law = Mixture.single(np.zeros(len(mean)), np.eye(len(mean)))
    for axis, pieces in zip(
        axes, share_out(np.diag(widths**4), min(count, _MOST_ON_AXIS ** len(widths))).tolist(), strict=False
    ):
        law = cut_in(law, axis, pieces)
    return law.select(law.weights > 1e-6 / len(law)).mapped(root, mean)


def share_out(squares: Array, most: int, goal: float = 0.0) -> Array:
    """Chooses odd numbers of pieces for each axis, up to `most` in all, until the bend √(vᵀ·squares·v) meets the goal.

    v holds the pieces' variances. Each turn raises the axis that gains most for what it adds to their number.
    """

    def squared_bend(counts: Array) -> float:
        variances = np.array([unit_pieces(count)[2] for count in counts.tolist()])
        return float(variances @ squares @ variances)

    counts = np.ones(len(squares), np.int64)
    while (now := squared_bend(counts)) > goal**2:
        raised = np.where(np.eye(len(counts)), 2 * (np.ceil(1.15 * counts) // 2) + 1, counts).astype(np.int64)
        if not (options := [one for one in raised if one.prod() <= most]):
            break
        counts = max(options, key=lambda one: (now - squared_bend(one)) / np.log(one.prod() / counts.prod()))
    return counts


@cache
def unit_pieces(count: int) -> tuple[Array, Array, float]:
    """Masses, means and the common variance of pieces that add up to N(0, 1)."""
    if count <= 7:
        places, masses = np.polynomial.hermite_e.hermegauss(count)
        variance = {1: 1.0, 3: 0.65, 5: 0.52, 7: 0.44}[count]
    else:
        places = np.linspace(-_REACH, _REACH, count)
        masses = np.exp(-(places**2) / 2)
        ratio = ((places[1] - places[0]) / _SPACING) ** 2
        variance = ratio / (1 + ratio)
    masses = masses / masses.sum()
    return masses, places * np.sqrt((1 - variance) / (masses @ places**2 or 1)), variance
