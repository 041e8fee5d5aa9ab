"""The square-root Kalman recursions, by QR (Kailath, Sayed and Hassibi, "Linear Estimation", 2000, chapter 12).

A covariance is held as a root L, with P = LLᵀ, and is never found by subtraction. So it stays positive, and keeps
its digits when a reading is 1e18 times as sharp as the prior.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.kernels.kalman import PINNED
from proxflow.laws.gaussians import Mixture, square_root

_AGREEING = 1e4
"""A reading agrees with a known value within so many of its resolutions, which allows for a long run's rounding."""
_DROWNING = 1e10
"""A noise of so many resolutions hides a known value, so that reading it again changes nothing."""


class Past(NamedTuple):
    """For a smoother: each Gaussian's standard scores at an earlier time are means + slopes·u + noise·v.

    Here u are its scores now, and v is standard normal.
    """

    origins: Array
    """Its place among the Gaussians of that time."""
    means: Array
    slopes: Array
    noise: Array

    @classmethod
    def now(cls, law: "Gaussians") -> "Past":
        same = np.broadcast_to(np.eye(law.means.shape[1]), law.roots.shape)
        return cls(np.arange(len(same)), np.zeros(law.means.shape), same, np.zeros(same.shape))


class Gaussians(NamedTuple):
    """K weights that sum to 1, K×d means and K×d×d roots of the covariances, which may be singular."""

    weights: Array
    means: Array
    roots: Array
    past: Past | None = None

    @classmethod
    def of(cls, law: Mixture) -> "Gaussians":
        return cls(law.weights, law.means, square_root(law.covariances))

    def mixture(self) -> Mixture:
        return Mixture(self.weights, self.means, symmetric(self.roots @ self.roots.mT))

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.means.sum() + (self.roots * self.roots).sum()))


class Image(NamedTuple):
    """What a function with noise makes of each Gaussian: means + slopes·u + noise·v, with u and v standard normal.

    The Gaussian itself is mean + root·u. So this is the joint law of the two, which is also what a smoother needs.
    """

    means: Array
    """K×m"""
    slopes: Array
    """K×m×d"""
    noise: Array
    """m×p, or one for each Gaussian."""


class Transition(NamedTuple):
    """x ↦ flow·x + shift + noise·v, with v standard normal."""

    flow: Array
    shift: Array
    noise: Array

    def image(self, law: Gaussians) -> Image:
        return Image((self.flow @ law.means[..., None])[..., 0] + self.shift, self.flow @ law.roots, self.noise)


def predict(law: Gaussians, image: Image) -> Gaussians:
    """The law of the image."""
    size = image.slopes.shape[1]
    lower = _lower(_beside(image.slopes, image.noise), law.past)
    past = law.past and law.past._replace(slopes=lower[:, size:, :size], noise=lower[:, size:, size:])
    return Gaussians(law.weights, image.means, lower[:, :size, :size], past)


def condition(
    law: Gaussians, image: Image, innovations: Array, resolution: Array | None = None
) -> tuple[Gaussians, float]:
    """The law given that its image was measured, and the log likelihood of that, which is NaN if it is impossible.

    `innovations` has a row of measured less predicted values for each Gaussian. An exact value has a `resolution`:
    a predicted spread under which it is known already. It then has a chance of 1 or 0, in place of a density.
    """
    width = image.slopes.shape[1]
    lower, known = (joint_root(law, image), None) if resolution is None else _exact_root(law, image, resolution)
    predicted = lower[:, :width, :width]
    scores = np.linalg.solve(predicted, innovations[..., None])
    terms = np.log(predicted.diagonal(0, 1, 2) * np.sqrt(2 * np.pi)) + scores[..., 0] ** 2 / 2
    if known is not None:
        terms = np.where(known, np.where(np.abs(scores[..., 0]) < _AGREEING / _DROWNING, 0, np.inf), terms)
        # Any chance outweighs a density.
        certain = known.sum(axis=1) * np.isfinite(terms).all(axis=1)
        terms[certain < certain.max()] = np.inf
    logs = np.log(law.weights) - terms.sum(axis=1)
    weights = np.exp(logs - logs.max())
    size = law.means.shape[1]
    kept = weights > 0
    moves = (lower[:, width:, :width] @ scores)[kept, :, 0]
    left = lower[kept, width:, width:]
    after = Gaussians(weights[kept] / weights.sum(), law.means[kept] + moves[:, :size], left[:, :size, :size])
    if past := law.past:
        means = past.means[kept] + moves[:, size:]
        after = after._replace(past=Past(past.origins[kept], means, left[:, size:, :size], left[:, size:, size:]))
    return after, float(logs.max() + np.log(weights.sum()))


def _exact_root(law: Gaussians, image: Image, resolution: Array) -> tuple[Array, Array]:
    """The joint root, with a noise that hides each value that is known; and which those are, for each Gaussian."""
    count, width, _ = image.slopes.shape
    known = np.zeros((count, width), bool)
    while True:
        hiding = known[:, :, None] * np.diag(_DROWNING * resolution)
        lower = joint_root(law, image._replace(noise=_beside(hiding, image.noise)))
        # The pivots that follow a zero mean nothing, so only the first is taken.
        flat = lower.diagonal(0, 1, 2)[:, :width] < resolution
        if not flat.any():
            break
        known |= flat & (flat.cumsum(axis=1) == 1)
    left = lower[:, width : width + law.means.shape[1], width:]
    left *= np.linalg.norm(left, axis=2, keepdims=True) > PINNED * np.linalg.norm(law.roots, axis=2, keepdims=True)
    return lower, known


def joint_root(law: Gaussians, image: Image) -> Array:
    """The root of the image and the state together: the array [[HL, √R], [L, 0]], turned into [[√S, 0], [K√S, L′]]."""
    count, width, columns = image.slopes.shape
    joint = np.zeros((count, width + law.roots.shape[1], columns + image.noise.shape[-1]))
    joint[:, :width, :columns] = image.slopes
    joint[:, :width, columns:] = image.noise
    joint[:, width:, :columns] = law.roots
    return _lower(joint, law.past)


def _lower(columns: Array, past: Past | None) -> Array:
    """The first columns go with the present scores. The rows of a past are turned along with the others."""
    if past is None:
        return triangular(columns)
    count, height, width = columns.shape
    size = past.means.shape[1]
    joint = np.zeros((count, height + size, width + size))
    joint[:, :height, :width] = columns
    joint[:, height:, :size] = past.slopes
    joint[:, height:, width:] = past.noise
    return triangular(joint, height)


def triangular(columns: Array, leading: int | None = None) -> Array:
    """Lower triangular roots of a stack of products CCᵀ, with no negative number on their diagonals.

    The `leading` rows are those whose digits matter most.
    """
    count, height, width = columns.shape
    if width < height:
        columns = _beside(columns, np.zeros((height, height - width)))
    # Householder's method keeps more digits of the small columns if the large ones come first.
    order = np.argsort(-np.abs(columns[:, :leading]).max(axis=1), axis=1, kind="stable")
    lower = np.asarray(np.linalg.qr(columns.mT[np.arange(count)[:, None], order], mode="r")).mT
    return lower * np.where(lower.diagonal(0, 1, 2) < 0, -1.0, 1.0)[:, None]


def _beside(stack: Array, more: Array) -> Array:
    joined = np.empty((*stack.shape[:2], stack.shape[2] + more.shape[-1]))
    joined[..., : stack.shape[2]] = stack
    joined[..., stack.shape[2] :] = more
    return joined
