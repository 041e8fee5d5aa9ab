"""Gaussian mixtures in float64. Nothing here depends on the units of the states."""

from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array, symmetric

LOG_FLOOR = -1e300
"""Stands for the log of zero, which JSON cannot hold."""
FLAT = 1e-13
"""An eigenvalue of a correlation matrix under this, times the dimension, is rounding error."""
_BLOCK = 2**18
"""A density is evaluated in blocks of so many numbers, which bounds its temporary arrays."""
_POINTS_AT_ONCE = 2**15
"""Moments are summed over so many points at a time."""


def correlation(covariance: Array) -> tuple[Array, Array]:
    """Standard deviations and correlations of one covariance or a stack. A fixed state gets zeros."""
    spread = np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 0))
    divisor = np.where(spread > 0, spread, 1)
    return spread, covariance / divisor[..., :, None] / divisor[..., None, :]


def is_regular(covariance: Array) -> bool:
    """Whether each covariance has full rank."""
    if np.count_nonzero(covariance) == np.count_nonzero(variances := covariance.diagonal(0, -2, -1)):
        return bool(((variances > 0) & (variances < np.inf)).all())
    return bool(np.all(np.linalg.eigvalsh(correlation(covariance)[1]) > FLAT * covariance.shape[-1]))


def square_root(covariance: Array) -> Array:
    """R with RRᵀ = covariance, for singular ones too. It varies continuously, so rescaled draws match."""
    if np.count_nonzero(covariance) == np.count_nonzero(covariance.diagonal(0, -2, -1)):
        return np.sqrt(np.maximum(covariance, 0))
    spread, unit = correlation(covariance)
    values, vectors = np.linalg.eigh(unit)
    roots = np.sqrt(np.where(values > FLAT * covariance.shape[-1], values, 0))
    return spread[..., :, None] * ((vectors * roots[..., None, :]) @ np.swapaxes(vectors, -1, -2))


def whitener(covariance: Array) -> tuple[Array, Array]:
    """W with W·covariance·Wᵀ = I, and log det W, for regular covariances."""
    spread, unit = correlation(covariance)
    lower = np.linalg.cholesky(unit)
    log_volume = np.log(spread * np.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)
    return np.linalg.inv(lower) / spread[..., None, :], -log_volume


@dataclass(frozen=True, eq=False)
class Mixture:
    """K weights that sum to 1, K×d means and K×d×d covariances."""

    weights: Array
    means: Array
    covariances: Array

    @classmethod
    def single(cls, mean: Array, covariance: Array) -> "Mixture":
        return cls(np.ones(1), mean[None], covariance[None])

    def __len__(self) -> int:
        return len(self.weights)

    def moments(self) -> tuple[Array, Array]:
        if len(self) == 1:
            return self.means[0].copy(), self.weights[0] * symmetric(self.covariances[0])
        mean = self.means[0] + self.weights @ (self.means - self.means[0])
        offsets = self.means - mean
        within = np.einsum("k,kij->ij", self.weights, self.covariances)
        return mean, symmetric(within + (offsets.T * self.weights) @ offsets)

    def marginal(self, state: int) -> "Mixture":
        keep = slice(state, state + 1)
        return Mixture(self.weights, self.means[:, keep], self.covariances[:, keep, keep])

    def mapped(self, matrix: Array, shift: Array | float = 0.0) -> "Mixture":
        """The law of matrix·x + shift."""
        count, old = self.means.shape
        new = len(matrix)
        # Two products of tall matrices cost far less than one for each small covariance.
        half = np.dot(self.covariances.reshape(count * old, old), matrix.T).reshape(count, old, new)
        whole = np.dot(half.transpose(0, 2, 1).reshape(count * new, old), matrix.T).reshape(count, new, new)
        return Mixture(self.weights, np.dot(self.means, matrix.T) + shift, symmetric(whole))

    def in_frame(self, frame: "Frame") -> "Mixture":
        return Mixture(self.weights, self.means - frame.mean, self.covariances).mapped(frame.whiten)

    def select(self, keep: Array | slice) -> "Mixture":
        """The chosen components, with their weights scaled to sum to 1."""
        return Mixture(self.weights[keep] / self.weights[keep].sum(), self.means[keep], self.covariances[keep])

    def log_density(self, points: Array) -> Array:
        """At n×d points. Every covariance must be regular."""
        whiten, log_scale = whitener(self.covariances)
        with np.errstate(divide="ignore"):
            peaks = np.log(self.weights) + log_scale - self.means.shape[1] / 2 * np.log(2 * np.pi)
        rows = max(1, _BLOCK // self.means.size)
        logs = np.empty(len(points))
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(points), rows):
                white = whiten @ (points[start : start + rows].T - self.means[:, :, None])
                terms = np.fmax(peaks[:, None] - np.einsum("kin,kin->kn", white, white) / 2, LOG_FLOOR)
                top = terms.max(axis=0)
                logs[start : start + rows] = top + np.log(np.exp(np.maximum(terms - top, -50)).sum(axis=0))
        return logs


def blend(shares: Array, parts: list[Mixture]) -> Mixture:
    """One mixture from several, each with its share of the mass."""
    return Mixture(
        np.concatenate([share * part.weights for share, part in zip(shares, parts, strict=True)]),
        np.concatenate([part.means for part in parts]),
        np.concatenate([part.covariances for part in parts]),
    )


def cloud_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """Mean and covariance of d×n points whose weights sum to 1."""
    from proxflow.kernels import moments  # A client reads results with this module, and loads no kernel.

    totals = moments.new_totals(1, 1, len(points))
    for start in range(0, len(weights), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        moments.add_cloud(_plain(points[:, some]), _plain(weights[some]), totals[0, 0])
    means, covariances = moments.merge(totals, len(points))
    return means[0], covariances[0]


def _plain(values: Array) -> Array:
    """Of the one type for which kernels are compiled."""
    return values if values.flags.carray and values.dtype == float else values.astype(float, order="C")


@dataclass(frozen=True, eq=False)
class Frame:
    """Whitened coordinates: a cloud has mean 0 and covariance I in them, and its flat directions are left out."""

    mean: Array
    whiten: Array
    colour: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Frame":
        spread, unit = correlation(covariance)
        # A direction is flat if it is no wider than the rounding of the numbers that hold it.
        rounding = np.divide(1e-14 * np.abs(mean), spread, out=np.zeros_like(spread), where=spread > 0)
        if (rounding > 1).any():  # Such a state would make every direction that it has a part in look flat.
            return cls.of(mean, covariance * np.outer(rounding <= 1, rounding <= 1))
        values, vectors = np.linalg.eigh(unit)
        keep = values > FLAT * len(mean) + rounding**2 @ vectors**2
        roots = np.sqrt(values[keep])
        kept = vectors[:, keep]
        # Turning back to the original axes makes the frame of a regular cloud vary continuously.
        turn = vectors if keep.all() else np.eye(len(roots))
        whiten = turn @ (kept / roots).T / np.where(spread > 0, spread, np.inf)
        return cls(mean, whiten, spread[:, None] * (kept * roots) @ turn.T)

    @classmethod
    def of_cloud(cls, points: Array, weights: Array) -> "Frame":
        return cls.of(*cloud_moments(points, weights))

    @property
    def rank(self) -> int:
        return len(self.whiten)

    def inward(self, points: Array) -> Array:
        return self.whiten @ (points - self.mean[:, None])

    def outward(self, points: Array) -> Array:
        return self.colour @ points + self.mean[:, None]
