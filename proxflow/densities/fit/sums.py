"""A mixture against a whitened cloud: densities at the points, and the share of the points in each kernel."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import gaussian_sums
from proxflow.kernels.elementary import LOG2_E
from proxflow.kernels.jit import LANES
from proxflow.laws.gaussians import Mixture


class Cloud:
    """Whitened d×n points with weights that sum to 1, laid out for the kernel."""

    def __init__(self, points: Array, weights: Array) -> None:
        self.weights = weights / weights.sum()
        self.blocks, self.block_weights = gaussian_sums.as_blocks(points, self.weights)


class Components:
    """A mixture in a cloud's coordinates, without its components that are singular or not finite."""

    def __init__(self, mixture: Mixture) -> None:
        factors, peaks = gaussian_sums.factorise(
            np.ascontiguousarray(mixture.means), np.ascontiguousarray(mixture.covariances)
        )
        good = np.isfinite(peaks) & (mixture.weights > 0)
        self.lost = float(mixture.weights[~good].sum())
        if not good.all():
            mixture, factors, peaks = mixture.select(good), factors[good], peaks[good]
        self.mixture, self._factors, self._peaks = mixture, factors, peaks

    def log_density(self, cloud: Cloud, most: int | None = None) -> Array:
        """At the cloud's points, or at the first `most` of them."""
        count = min(len(cloud.weights), most or len(cloud.weights))
        blocks = slice(-(-count // LANES))
        return self.sweep(cloud, blocks, np.log(self.mixture.weights), False)[0][:count]

    def sweep(self, cloud: Cloud, blocks: slice, log_weights: Array, gather: bool) -> tuple[Array, Array]:
        peaks = (self._peaks + LOG2_E * log_weights).astype(np.float32)
        size = self.mixture.means.shape[1]
        return gaussian_sums.sweep(
            cloud.blocks[blocks], cloud.block_weights[blocks], self._factors, peaks, size, gather
        )
