"""Weighted paths with their genealogy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.paths.particles import Particles
from proxflow.sequential.particles.genealogy import Genealogy, Lineage

RESAMPLING_SHARE = 0.5
"""The paths are resampled once their effective sample size is under this share of their number."""


class Cloud(NamedTuple):
    """A weighted sample, its ancestry, and the running estimate of the likelihood."""

    particles: Particles
    genealogy: Genealogy
    log: float = 0.0
    """The log of the product of the mean likelihoods by which it has been weighed."""

    @property
    def weights(self) -> Array:
        return self.particles.weights

    @property
    def effective_share(self) -> float:
        """The effective sample size 1/Σw², as a share of the paths. It is 0 if none has weight."""
        size = effective_size(self.weights)
        return size / len(self.weights) if size > 0 else 0.0

    @property
    def effective_first(self) -> float:
        """The effective number of first ancestors."""
        return float(np.nan_to_num(effective_size(np.bincount(self.genealogy.first, self.weights))))

    @property
    def variance(self) -> float:
        """The estimated variance of `log`."""
        return self.genealogy.log_likelihood_variance(self.weights) if np.isfinite(self.log) else np.inf

    def weighed(self, logs: Array) -> "Cloud":
        particles, log = self.particles.weighed(logs)
        return Cloud(particles, self.genealogy, self.log + log)

    def resampled(self, generator: np.random.Generator) -> tuple["Cloud", Array]:
        """Returns the new cloud, and the parent of each of its paths."""
        genealogy, parents = self.genealogy.resample(self.weights, generator)
        return Cloud(self.particles.take(parents), genealogy, self.log), parents

    def as_moved(self) -> "Cloud":
        """Tells a smoother that rejuvenation has moved these paths, so that they continue no ancestor's."""
        lineage = Lineage(np.arange(len(self.weights)), self.particles)
        return self._replace(genealogy=replace(self.genealogy, lineage=lineage))

    def with_state(self, state: Array, time: float | None = None) -> "Cloud":
        time = self.particles.time if time is None else time
        return self._replace(particles=Particles(state, self.weights, time))
