"""Keeps Gaussians within a box by the method of images (Cox and Miller, 1965, chapter 5).

An image is added beyond a reflecting wall, taken away beyond an absorbing one, and repeated round a circle.
Each Gaussian is then scaled to have all of its weight inside. How it is done is part of the stored format.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Mixture
from proxflow.laws.region import Region, Side

_REACH = 6.0
"""Standard deviations outside the box, past which an image is left out."""
MOST_IMAGES = 2**13
_WIDEST = {Side.WRAPS: 0.7, Side.FOLDS: 1.3, Side.VANISHES: 0.6, Side.ENDS: np.inf}
"""A spread of this share of a box has settled into its final shape there, and more would only need more images."""
_NEAREST = {Side.VANISHES: 0.05, Side.ENDS: -5.0}
"""Standard deviations that a mean is kept inside such a wall, so that some of its Gaussian is left."""
_MOST_REFLECTIONS = 24
"""The longest chain of images, each of which is the image of the one before."""


class Images(NamedTuple):
    """Signed Gaussians, each with the index of the mixture's component that it is an image of."""

    parents: Array
    scales: Array
    """Signed. Times its parent's weight, this is an image's own."""
    inside: Array
    """The share of each that lies in the box, taking the walled states for independent."""
    means: Array
    covariances: Array

    def pick(self, keep: Array) -> "Images":
        return Images(*(part[keep] for part in self))

    def part(self, sign: int, weights: Array) -> Mixture:
        """Those of one sign, for parents with these weights. The result's weights do not sum to 1."""
        some = self.pick(sign * self.scales > 0)
        return Mixture(np.abs(some.scales) * weights[some.parents], some.means, some.covariances)


def images_of(law: Mixture, region: Region, most: int = MOST_IMAGES) -> tuple[Images, float]:
    """Past `most`, those with the least mass inside are left out. It also returns the share of the mass in those."""
    count = len(law)
    most = max(most, 2 * len(law))
    loss = 0.0
    found = Images(np.arange(count), np.ones(count), np.ones(count), law.means.copy(), law.covariances.copy())
    if region.cuts is not None:
        found = _cut(found, region.cuts)
    for state in region.walled:
        found = _along(_tamed(found, region, state), region, state)
        if len(found.parents) > most:
            masses = found.inside * law.weights[found.parents]
            order = np.argsort(-found.inside * np.sqrt(law.weights[found.parents]), kind="stable")
            found = found.pick(order[:most])
            loss = loss + masses[order[most:]].sum() / masses.sum()
    totals = np.bincount(found.parents, found.scales * found.inside, count)[found.parents]
    return found._replace(scales=found.scales / totals).pick(totals > 0), loss


def share_within(means: Array, spreads: Array, bounds: Array) -> Array:
    from scipy.special import ndtr

    return ndtr((bounds[1] - means) / spreads) - ndtr((bounds[0] - means) / spreads)


def _cut(found: Images, cuts: Array) -> Images:
    """With a negative image beyond each one's own plane."""
    some = np.flatnonzero(cuts.any(axis=1))
    normals = cuts[some, :-1]
    near = found.pick(some)
    along = np.einsum("kij,kj->ki", near.covariances, normals)
    spreads = np.sqrt((along * normals).sum(axis=1))
    scores = ((near.means * normals).sum(axis=1) + cuts[some, -1]) / spreads
    kept = np.maximum(scores, _NEAREST[Side.VANISHES])
    along = along / spreads[:, None]
    found.means[some] += (kept - scores)[:, None] * along
    found.inside[some] = inside = share_within(kept, np.ones(1), np.array([0, np.inf]))
    images = Images(some, -near.scales, 1 - inside, found.means[some] - 2 * kept[:, None] * along, near.covariances)
    return Images(*map(np.concatenate, zip(found, images, strict=True)))


def _tamed(found: Images, region: Region, state: int) -> Images:
    """In place."""
    lower, upper = region.bounds[state]
    sides = region.sides[state]
    means = found.means[:, state]
    widest = (upper - lower) * min(_WIDEST.get(side, np.inf) for side in sides)
    narrowing = np.minimum(widest / _spreads(found, state), 1)[:, None]
    found.covariances[:, state] *= narrowing
    found.covariances[:, :, state] *= narrowing
    margins = [_NEAREST.get(side, -np.inf) * _spreads(found, state) for side in sides]
    if sides[0] == Side.WRAPS:
        means[:] = lower + (means - lower) % (upper - lower)
    means[:] = np.clip(means, lower + margins[0], upper - margins[1])
    return found


def _along(found: Images, region: Region, state: int) -> Images:
    """With two chains of images, one that begins beyond each side."""
    parts = [found]
    bounds = region.bounds[state]

    def outside(images: Images) -> Array:
        return np.abs(images.means[:, state] - np.clip(images.means[:, state], *bounds)) / _spreads(images, state)

    for first in (0, 1):
        last = found
        side = first
        for _ in range(_MOST_REFLECTIONS):
            if region.sides[state, side] in (Side.OPEN, Side.ENDS) or not len(last.parents):
                break
            image = _image(last, region, state, side)
            parts.append(last := image.pick(outside(image) < np.maximum(outside(last), _REACH)))
            side = side if region.sides[state, side] == Side.WRAPS else 1 - side
    joined = Images(*map(np.concatenate, zip(*parts, strict=True)))
    inside = joined.inside * share_within(joined.means[:, state], _spreads(joined, state), bounds)
    return joined._replace(inside=inside).pick(outside(joined) < _REACH)


def _image(found: Images, region: Region, state: int, side: int) -> Images:
    kind = region.sides[state, side]
    wall = region.bounds[state, side]
    means = found.means.copy()
    if kind == Side.WRAPS:
        means[:, state] += wall - region.bounds[state, 1 - side]
        return found._replace(means=means)
    if kind == Side.VANISHES:
        # Moved along its own covariance, the image equals the Gaussian all over the wall.
        slopes = found.covariances[:, state] / found.covariances[:, state, state, None]
        return found._replace(scales=-found.scales, means=means + 2 * (wall - means[:, [state]]) * slopes)
    signs = np.where(np.isin(np.arange(means.shape[1]), (state, region.partners[state])), -1.0, 1.0)
    means *= signs
    means[:, state] += 2 * wall
    return found._replace(means=means, covariances=found.covariances * signs * signs[:, None])


def _spreads(found: Images, state: int) -> Array:
    return np.sqrt(found.covariances[:, state, state])
