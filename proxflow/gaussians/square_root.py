"""The square-root Kalman recursions, by QR (Kailath, Sayed and Hassibi, "Linear Estimation", 2000, chapter 12).

A covariance is held as a root L, with P = LLᵀ, and is never found by subtraction. So it stays positive, and keeps
its digits when a reading is 1e18 times as sharp as the prior.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.laws.gaussians import Mixture, square_root


class Gaussians(NamedTuple):
    """K weights that sum to 1, K×d means and K×d×d roots of the covariances, which may be singular."""

    weights: Array
    means: Array
    roots: Array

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
    return Gaussians(law.weights, image.means, triangular(_beside(image.slopes, image.noise)))


def condition(law: Gaussians, image: Image, innovations: Array) -> tuple[Gaussians, float]:
    """The law given that its image was measured, and the log likelihood of that.

    `innovations` has a row of measured less predicted values for each Gaussian.
    """
    lower, width = joint_root(law, image), image.slopes.shape[1]
    predicted = lower[:, :width, :width]
    scores = np.linalg.solve(predicted, innovations[..., None])
    volumes = np.log(predicted.diagonal(0, 1, 2) * np.sqrt(2 * np.pi)).sum(axis=1)
    logs = np.log(law.weights) - volumes - (scores * scores).sum(axis=(1, 2)) / 2
    weights = np.exp(logs - logs.max())
    means = law.means + (lower[:, width:, :width] @ scores)[..., 0]
    kept = weights > 0
    after = Gaussians(weights[kept] / weights.sum(), means[kept], lower[kept, width:, width:])
    return after, float(logs.max() + np.log(weights.sum()))


def joint_root(law: Gaussians, image: Image) -> Array:
    """Of the image and the state together: the array [[HL, √R], [L, 0]], turned into [[√S, 0], [K√S, L′]]."""
    count, width, columns = image.slopes.shape
    joint = np.zeros((count, width + law.roots.shape[1], columns + image.noise.shape[-1]))
    joint[:, :width, :columns] = image.slopes
    joint[:, :width, columns:] = image.noise
    joint[:, width:, :columns] = law.roots
    return triangular(joint)


def triangular(columns: Array) -> Array:
    """Lower triangular roots of a stack of products CCᵀ, with no negative number on their diagonals."""
    count, height, width = columns.shape
    if width < height:
        columns = _beside(columns, np.zeros((height, height - width)))
    # Householder's method keeps more digits of the small columns if the large ones come first.
    order = np.argsort(-np.abs(columns).max(axis=1), axis=1, kind="stable")
    lower = np.asarray(np.linalg.qr(columns.mT[np.arange(count)[:, None], order], mode="r")).mT
    return lower * np.where(lower.diagonal(0, 1, 2) < 0, -1.0, 1.0)[:, None]


def _beside(stack: Array, more: Array) -> Array:
    joined = np.empty((*stack.shape[:2], stack.shape[2] + more.shape[-1]))
    joined[..., : stack.shape[2]] = stack
    joined[..., stack.shape[2] :] = more
    return joined
