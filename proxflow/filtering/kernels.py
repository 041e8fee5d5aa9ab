"""Conditions each Gaussian of a predicted mixture on an observation, and draws from the result.

Paths are too far apart for a sharp measurement, but a Gaussian has mass everywhere. The work is done in each
Gaussian's own standard coordinates u, in which x = mean + root·u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, finite, symmetric
from proxflow.filtering.likelihoods import Local
from proxflow.laws.gaussians import Mixture

_ITERATIONS, _SETTLED = 40, 1e-4
"""Of Newton's method, and the gain in log density that is no longer worth one."""
_PROBES, _TRUSTED = 64, 0.4
"""Draws from each Gaussian to match its moments, and the effective share of them with which that is believed."""
_UNCONDITIONED = 0.1
"""The share of draws that come from the predicted Gaussians. They find what the conditioned ones miss."""
_NEGLIGIBLE = 25.0
"""In log mass."""


class Kernels(NamedTuple):
    """Gaussians that may be flat."""

    weights: Array
    means: Array
    roots: Array
    """K×d×r"""

    def at(self, scores: Array) -> Array:
        """From K×n×r standard coordinates to d×Kn points."""
        return (self.means[:, None] + scores @ np.swapaxes(self.roots, 1, 2)).reshape(-1, self.means.shape[1]).T


class Draws(NamedTuple):
    points: Array
    logs: Array
    """Of weights whose mean is the likelihood of the observation."""


class Conditioned:
    """`logs` and `local` give the log likelihood and its shape at d×n points."""

    def __init__(
        self,
        kernels: Kernels,
        logs: Callable[[Array], Array],
        local: Callable[[Array], Local],
        generator: np.random.Generator,
    ) -> None:
        self._kernels, self._logs, self._local, self._generator = kernels, logs, local, generator
        self._centres, self._roots, masses = self._matched(*self._peaks())
        masses = np.log(kernels.weights) + masses
        shares = np.exp(masses - masses.max()) if np.isfinite(masses.max()) else kernels.weights
        self.shares = shares / shares.sum()

    @property
    def narrowing(self) -> float:
        """How many times fewer of the paths behind the Gaussians count now."""
        return float(self.shares**2 @ (1 / self._kernels.weights))

    def mixture(self) -> Mixture:
        roots, means = self._kernels.roots @ self._roots, self._kernels.at(self._centres[:, None]).T
        whole = Mixture(self.shares, means, symmetric(roots @ np.swapaxes(roots, 1, 2)))
        return whole.select(self.shares > np.exp(-_NEGLIGIBLE))

    def draw(self, count: int) -> Draws:
        kernels, rank = self._kernels, self._centres.shape[1]
        chances = np.r_[(1 - _UNCONDITIONED) * self.shares, _UNCONDITIONED * kernels.weights]
        picks = np.searchsorted(np.cumsum(chances)[:-1], (np.arange(count) + self._generator.random()) / count)
        counts = np.bincount(picks, minlength=len(chances)).reshape(2, -1)
        normals, ends = self._generator.standard_normal((count, rank)), np.cumsum(counts.sum(axis=0))
        points, ratios = np.empty((count, kernels.means.shape[1])), np.empty(count)
        inverses, volumes = np.linalg.inv(self._roots), np.linalg.slogdet(self._roots)[1]
        for k in np.flatnonzero(counts.any(axis=0)).tolist():
            rows = slice(ends[k] - counts[:, k].sum(), ends[k])
            scores = normals[rows]
            scores[: counts[0, k]] = self._centres[k] + scores[: counts[0, k]] @ self._roots[k].T
            inner = (scores - self._centres[k]) @ inverses[k].T
            points[rows] = kernels.means[k] + scores @ kernels.roots[k].T
            ratios[rows] = np.einsum("nr,nr->n", scores - inner, scores + inner) / 2
        owners = np.repeat(np.arange(len(ends)), counts.sum(axis=0))
        odds = np.log(chances[: len(ends)] / kernels.weights) - volumes
        return Draws(points.T, self._logs(points.T) - np.logaddexp(odds[owners] + ratios, np.log(_UNCONDITIONED)))

    def _heights(self, scores: Array) -> Array:
        """The log of likelihood times standard normal density, but for a constant, at K×n×r coordinates."""
        return self._logs(self._kernels.at(scores)).reshape(scores.shape[:2]) - (scores**2).sum(axis=2) / 2

    def _peaks(self) -> tuple[Array, Array]:
        """Where each conditioned Gaussian is highest, and a root of its covariance there."""
        count, _, rank = self._kernels.roots.shape
        # The best of a few draws is a start from which a flat or an empty place does no harm.
        tries = np.tile(self._standard(16, rank), (count, 1, 1)) * np.r_[0, np.ones(max(16, 4 * rank) - 1)][:, None]
        found = self._heights(tries)
        centres, heights, strides = tries[np.arange(count), found.argmax(axis=1)], found.max(axis=1), np.ones(count)
        for _ in range(_ITERATIONS):
            local = self._local(self._kernels.at(centres[:, None]))
            _, sharpness, axes = np.linalg.svd(finite(local.roots @ self._kernels.roots))
            widths = np.ones((count, rank))
            widths[:, : sharpness.shape[1]] /= np.hypot(1, sharpness)
            roots = np.swapaxes(axes, 1, 2) * widths[:, None]
            pulls = np.einsum("kd,kdr->kr", finite(local.gradients), self._kernels.roots) - centres
            pulls = np.einsum("kr,krs->ks", pulls, roots)
            if not (strides * (pulls**2).sum(axis=1) > _SETTLED)[np.isfinite(heights)].any():
                break
            tried = centres + strides[:, None] * np.einsum("krs,ks->kr", roots, pulls)
            better = (found := self._heights(tried[:, None])[:, 0]) > heights
            centres[better], heights[better], strides = (
                tried[better],
                found[better],
                np.where(better, np.minimum(2 * strides, 1), strides / 4),
            )
        return centres, roots

    def _matched(self, centres: Array, roots: Array) -> tuple[Array, Array, Array]:
        """The mean, root and log mass of each, by weighted draws about its peak. That is exact if it is Gaussian."""
        normals = self._standard(_PROBES, centres.shape[1])
        logs = self._heights(centres[:, None] + normals @ np.swapaxes(roots, 1, 2)) + (normals**2).sum(axis=1) / 2
        tops = np.maximum(logs.max(axis=1, keepdims=True), -1e300)
        weights = np.exp(logs - tops)
        masses = tops[:, 0] + np.log(weights.mean(axis=1)) + np.linalg.slogdet(roots)[1]
        weights /= weights.sum(axis=1, keepdims=True)
        weights[~((weights**2).sum(axis=1) * _TRUSTED * len(normals) < 1)] = 1 / len(normals)
        means = weights @ normals
        spreads = (normals.T * weights[:, None]) @ normals - means[:, :, None] * means[:, None]
        return centres + (roots @ means[:, :, None])[:, :, 0], roots @ np.linalg.cholesky(spreads), masses

    def _standard(self, count: int, rank: int) -> Array:
        """Draws whose odd moments are zero, and whose covariance is exactly the identity."""
        half = self._generator.standard_normal((max(count, 4 * rank) // 2, rank))
        half = np.linalg.qr(half)[0] * np.sqrt(len(half))
        return np.r_[half, -half]
