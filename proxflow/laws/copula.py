"""A start in which each state has a law of its own, and their normal scores are correlated: a Gaussian copula.

    xᵢ = Fᵢ⁻¹(Φ(zᵢ)), with z ~ N(0, correlation)

See Nelsen (2006) for copulas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import LOG_FLOOR, Mixture, is_regular, square_root
from proxflow.laws.independent import IndependentStart
from proxflow.laws.region import Region
from proxflow.laws.scalars import at_scores, distribution

_SCORES = np.linspace(-12, 12, 4801)
"""The grid for the integrals of Mehler's expansion."""
_ORDERS = 64
"""Its number of terms."""
_EXACT = 1e-7
"""The error of a correlation, up to which the moments count as known."""


@dataclass(eq=False)
class CopulaStart:
    """Given marginal laws, joined by a Gaussian copula."""

    marginals: IndependentStart
    correlation: Array

    @property
    def has_density(self) -> bool:
        return self.marginals.has_density and is_regular(self.correlation)

    @property
    def has_moments(self) -> bool:
        return self.marginals.has_moments and self._correlations[1] < _EXACT

    @property
    def supports(self) -> dict[int, tuple[float, float]]:
        return self.marginals.supports

    def moments(self) -> tuple[Array, Array]:
        mean, covariance = self.marginals.moments()
        spreads = np.sqrt(np.diag(covariance))
        return mean, self._correlations[0] * np.outer(spreads, spreads)

    def components(self, most: int) -> None:
        """No Gaussians make it up exactly."""

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.at_scores(square_root(self.correlation) @ generator.standard_normal((len(self.correlation), count)))

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return self.sample(count, generator), np.full(count, 1 / count)

    def at_scores(self, scores: Array) -> Array:
        rows = zip(self.marginals.laws, scores, strict=True)
        return np.array(
            [np.full(len(row), law) if isinstance(law, float) else at_scores(law, row) for law, row in rows]
        )

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        """At n×d points. It knows of no walls."""
        from scipy.special import ndtri

        scores = np.empty_like(points)
        for state, law in enumerate(self.marginals.laws):
            assert not isinstance(law, float)
            frozen = distribution(law)
            below = frozen.cdf(points[:, state])
            above = frozen.sf(points[:, state]) if hasattr(frozen, "sf") else 1 - below
            scores[:, state] = np.clip(np.where(below < 0.5, ndtri(below), -ndtri(above)), -37, 37)
        zero = np.zeros(len(self.correlation))
        unit = np.eye(len(self.correlation))
        joint, apart = (Mixture.single(zero, one).log_density(scores) for one in (self.correlation, unit))
        return np.maximum(self.marginals.log_density(points) + joint - apart, LOG_FLOOR)

    @cached_property
    def _correlations(self) -> tuple[Array, float]:
        """Those of the states, with a bound on their error, by Mehler's expansion: Σₖ ρᵏ aₖ bₖ in Hermite's terms."""
        weights = np.exp(-(_SCORES**2) / 2)
        weights /= weights.sum()
        values = self.at_scores(np.tile(_SCORES, (len(self.correlation), 1)))
        values = np.nan_to_num(values - values[:, [len(_SCORES) // 2]], posinf=0, neginf=0)
        values /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
        values -= (values @ weights)[:, None]
        values /= np.sqrt(values**2 @ weights + 1e-300)[:, None]
        found = np.zeros_like(self.correlation)
        left = values**2 @ weights
        before = np.ones_like(_SCORES)
        hermite = _SCORES
        for order in range(1, _ORDERS + 1):
            terms = values @ (weights * hermite)
            found += self.correlation**order * np.outer(terms, terms)
            left = np.maximum(left - terms**2, 0)
            before, hermite = hermite, (_SCORES * hermite - np.sqrt(order) * before) / np.sqrt(order + 1)
        errors = np.abs(self.correlation) ** _ORDERS * np.sqrt(np.outer(left, left))
        np.fill_diagonal(found, 1)
        np.fill_diagonal(errors, 0)
        # The grid of scores places a step of a discrete law only to its spacing.
        return found, np.inf if self.marginals.discrete else float(errors.max())
