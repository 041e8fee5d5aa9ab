"""A mixture against a whitened cloud: densities at the points, and each component's share of the points."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import gaussian_sums
from proxflow.kernels.elementary import LOG2_E
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.images import images_of
from proxflow.laws.region import Region

_THREAD_WORK = 2e6
"""Under so many coordinates times components, waking a thread costs more than it saves."""
_LEAST_LEFT = 1e-5
"""This share of a density stays once the negative images are taken away. Less is the rounding of float32."""


class Cloud:
    """Whitened d×n points with weights that sum to 1, laid out for the kernel."""

    def __init__(self, points: Array, weights: Array) -> None:
        self.weights = weights / weights.sum()
        self.blocks, self.block_weights = gaussian_sums.as_blocks(points, self.weights)


class Components:
    """A mixture in a cloud's coordinates, without its components that are singular or not finite."""

    left_out = 0.0
    """The share of the mass in images that there was no room for."""

    def __init__(self, mixture: Mixture) -> None:
        factors, peaks = gaussian_sums.factorise(
            np.ascontiguousarray(mixture.means), np.ascontiguousarray(mixture.covariances)
        )
        self.good = good = np.isfinite(peaks) & (mixture.weights > 0)
        self.lost = float(mixture.weights[~good].sum())
        self.mixture = mixture if good.all() else mixture.select(good)
        self._factors = factors[good]
        self._peaks = peaks[good]

    def log_density(self, cloud: Cloud) -> Array:
        return self.sweep(cloud, slice(None), np.log(self.mixture.weights), False)[0][: len(cloud.weights)]

    def is_worth_threads(self, cloud: Cloud) -> bool:
        return cloud.blocks.size * len(self._peaks) > _THREAD_WORK

    def shares(self, cloud: Cloud, log_weights: Array, blocks: slice) -> Array:
        """What each component takes of the weights in some blocks."""
        return self.sweep(cloud, blocks, log_weights, True)[1]

    def sweep(self, cloud: Cloud, blocks: slice, log_weights: Array, gather: bool) -> tuple[Array, Array]:
        return self.sum_over(cloud.blocks[blocks], cloud.block_weights[blocks], log_weights, gather)

    def sum_over(self, blocks: Array, weights: Array, log_weights: Array, gather: bool) -> tuple[Array, Array]:
        peaks = (self._peaks + LOG2_E * log_weights).astype(np.float32)
        return gaussian_sums.sweep(blocks, weights, self._factors, peaks, gather)


class ConfinedComponents(Components):
    """The method of images: each component stands for itself and its reflections in the walls of a region."""

    def __init__(self, mixture: Mixture, frame: Frame, region_for: Callable[[Mixture], Region], most: int) -> None:
        super().__init__(mixture)
        law = self.mixture.mapped(frame.colour, frame.mean)
        images, self.left_out = images_of(law, region_for(law), most)
        self._parts = []
        for sign in (1, -1):
            if len(part := images.part(sign, np.ones(len(self.mixture)))):
                components = Components(part.in_frame(frame))
                parents = images.parents[sign * images.scales > 0]
                self._parts.append((components, parents[components.good], np.log(part.weights[components.good])))
        self.lost = self.lost if self._parts else 1.0

    def sum_over(self, blocks: Array, weights: Array, log_weights: Array, gather: bool) -> tuple[Array, Array]:
        def swept(part: int, shares: Array, gather: bool) -> tuple[Array, Array]:
            components, parents, log_scales = self._parts[part]
            logs, sums = components.sum_over(blocks, shares, log_weights[parents] + log_scales, gather)
            return logs, np.bincount(parents, sums, len(self.mixture))

        if len(self._parts) == 1:
            return swept(0, weights, gather)
        added, taken = (swept(part, weights, False)[0] for part in (0, 1))
        logs = added + np.log(np.maximum(-np.expm1(np.minimum(taken - added, 0)), _LEAST_LEFT))
        if not gather:
            return logs, np.empty(0)
        factors = (np.exp(np.minimum(part, added) - logs).reshape(weights.shape) for part in (added, taken))
        plus, minus = (swept(part, (weights * one).astype(np.float32), True)[1] for part, one in enumerate(factors))
        return logs, np.maximum(plus - minus, 0)
