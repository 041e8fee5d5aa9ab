"""Weighted paths with their genealogy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.paths.particles import Particles
from proxflow.sequential.particles.genealogy import Genealogy, Lineage

RESAMPLED = 0.5
"""The effective share of the paths under which they are resampled."""


class Cloud(NamedTuple):
    particles: Particles
    genealogy: Genealogy
    log: float = 0.0
    """Of the mean of all the likelihoods by which it has been weighed."""

    @property
    def weights(self) -> Array:
        return self.particles.weights

    @property
    def share(self) -> float:
        """The effective share of the paths, by their weights alone. It is 0 if none has weight."""
        size = effective_size(self.weights)
        return size / len(self.weights) if size > 0 else 0.0

    @property
    def variance(self) -> float:
        """Of `log`."""
        return self.genealogy.log_likelihood_variance(self.weights) if np.isfinite(self.log) else np.inf

    def weighed(self, logs: Array) -> "Cloud":
        particles, log = self.particles.weighed(logs)
        return Cloud(particles, self.genealogy, self.log + log)

    def resampled(self, generator: np.random.Generator) -> tuple["Cloud", Array]:
        """With the parent of each new path."""
        genealogy, parents = self.genealogy.resample(self.weights, generator)
        return Cloud(self.particles.take(parents), genealogy, self.log), parents

    def as_new(self) -> "Cloud":
        """With paths that have been moved, and so have no ancestors."""
        lineage = Lineage(np.arange(len(self.weights)), self.particles)
        return self._replace(genealogy=replace(self.genealogy, lineage=lineage))

    def with_state(self, state: Array, time: float | None = None) -> "Cloud":
        time = self.particles.time if time is None else time
        return self._replace(particles=Particles(state, self.weights, time))
