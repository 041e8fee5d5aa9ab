"""The law of the paths that are still moving: a mixture within walls, with less than all of the mass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import LOG_FLOOR, Mixture
from proxflow.laws.images import Images, images_of, share_within
from proxflow.laws.marginals import Marginal, marginal_of
from proxflow.laws.region import Region

_LEAST_LEFT = 1e-9
"""Of a density, once the negative images are taken away. Less is rounding."""
_EVEN_POINTS = 201
"""Added to a marginal's grid between its walls, where images put mass that the Gaussians alone have not."""
_MOST_CONDITIONS = 2**25
"""Of points times images times walled states, for one marginal."""


@dataclass(frozen=True, eq=False)
class Confined:
    """A Gaussian mixture that the method of `images` keeps within a region, scaled to a total `mass`."""

    mixture: Mixture
    region: Region
    mass: float = 1.0

    @cached_property
    def images(self) -> Images:
        return images_of(self.mixture, self.region)[0]

    @property
    def work(self) -> int:
        """Of the log density at one point."""
        return self.images.means.size

    @property
    def shares(self) -> Array:
        """How much of each Gaussian and its images lies inside, before it is scaled."""
        images = self.images
        return np.bincount(images.parents, np.sign(images.scales) * images.inside, len(self.mixture))

    def log_density(self, points: Array) -> Array:
        """At n×d points. A periodic state may have any value."""
        points = self.region.wrapped(points.T).T
        added, taken = (self.images.part(sign, self.mass * self.mixture.weights) for sign in (1, -1))
        logs = added.log_density(points)
        if len(taken):
            logs += np.log(np.maximum(-np.expm1(np.minimum(taken.log_density(points) - logs, 0)), _LEAST_LEFT))
        return np.where(self.region.contains(points.T), logs, LOG_FLOOR)

    def marginal(self, state: int) -> Marginal:
        if not len(self.region.walled):
            plain = marginal_of(self.mixture.marginal(state))
            return Marginal(plain.grid, self.mass * plain.pdf, self.mass * plain.cdf)
        grid = self._grid(state)
        pdf = self._pdf(state, grid)
        cdf = np.r_[0, np.cumsum(np.diff(grid) * (pdf[1:] + pdf[:-1]) / 2)]
        return Marginal(grid, pdf * (self.mass / cdf[-1]), cdf * (self.mass / cdf[-1]))

    def _grid(self, state: int) -> Array:
        added = self.images.part(1, self.mixture.weights)
        weights = added.weights * self.images.inside[self.images.scales > 0]
        likely = Mixture(weights, added.means, added.covariances).marginal(state).select(np.argsort(-weights)[:4096])
        grid = np.clip(marginal_of(likely).grid, *self.region.bounds[state])
        first, last = self.region.bounds[state] if state in self.region.periodic else grid[[0, -1]]
        return np.unique(np.r_[grid, np.linspace(first, last, _EVEN_POINTS)])

    def _pdf(self, state: int, grid: Array) -> Array:
        """An image counts as far as the other states, given this one, lie within their walls."""
        images = self.images
        others = [other for other in self.region.walled if other != state]
        weights = images.scales * self.mixture.weights[images.parents]
        variances = images.covariances[:, state, state]
        offsets = grid[:, None] - images.means[:, state]
        terms = np.exp(-(offsets**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        for other in others:
            slopes = images.covariances[:, state, other] / variances * (terms.size * len(others) <= _MOST_CONDITIONS)
            spreads = np.sqrt(images.covariances[:, other, other] - slopes**2 * variances)
            centres = images.means[:, other] + (slopes * offsets if slopes.any() else 0)
            terms *= share_within(centres, spreads, self.region.bounds[other])
        return np.maximum(terms @ weights, 0)
