"""A start in which each state has a number or a law of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from api_schemas.laws import Empirical, Lognormal, Normal, Pareto, StudentT
from proxflow.common.arrays import Array
from proxflow.laws.gaussians import LOG_FLOOR, Mixture
from proxflow.laws.marginals import Marginal
from proxflow.laws.region import Region, Side
from proxflow.laws.scalars import Law, at_scores, distribution, quantiles
from proxflow.laws.tabulated import Tabulated

_TURNS = np.arange(-64, 65)[:, None]
"""Round a circle, or to and fro between two walls, over which a density is summed."""
_REACH = 4.8
"""The pieces of a law reach so far, in normal scores."""
_SPACING = 1.35
"""Two of them are so many of their own standard deviations apart."""
_MOST_PIECES = 512
"""For one state's law."""
_LOG_ODDS = np.linspace(-60, 60, 481)


@dataclass(eq=False)
class IndependentStart:
    """A product of laws of one state each."""

    laws: Sequence[float | Law]

    @property
    def is_gaussian(self) -> bool:
        return not self._shaped

    @property
    def has_density(self) -> bool:
        return len(self._random) == len(self.laws) and not self.discrete

    @property
    def discrete(self) -> list[int]:
        """The states that take one of some given values."""
        return [state for state, law in enumerate(self.laws) if isinstance(law, Empirical)]

    @property
    def has_moments(self) -> bool:
        return not any(map(_has_no_variance, self.laws))

    @cached_property
    def supports(self) -> dict[int, tuple[float, float]]:
        """Of the states whose laws end somewhere."""
        ends = {
            state: tuple(map(float, one.support())) for state, one in self._random.items() if state not in self.discrete
        }
        return {state: (lower, upper) for state, (lower, upper) in ends.items() if np.isfinite([lower, upper]).any()}

    def moments(self) -> tuple[Array, Array]:
        """Where a law has none, its centre and scale stand in."""
        return self._moments[:, 0].copy(), np.diag(self._moments[:, 1])

    def components(self, most: int) -> None:
        """No Gaussians make it up exactly."""

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        points = np.repeat(self.moments()[0][:, None], count, axis=1)
        for state, law in self._random.items():
            points[state] = law.rvs(size=count, random_state=generator)
        return points

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return self.sample(count, generator), np.full(count, 1 / count)

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        """At n×d points, of the law as a region wraps, folds or cuts it."""
        region = region or Region.open(len(self.laws))
        with np.errstate(all="ignore"):
            points = region.wrapped(points.T)
            logs = sum(self._logs(state, row, region) for state, row in enumerate(points))
        # Some laws have no bound at an end, where a draw can lie by rounding.
        return np.where(
            region.contains(points), np.clip(np.nan_to_num(logs, nan=LOG_FLOOR), LOG_FLOOR, 1e300), LOG_FLOOR
        )

    def marginal(self, state: int) -> Marginal:
        law = self.laws[state]
        frozen = self._random[state]
        assert not isinstance(law, float)
        by_mass = quantiles(law, np.linspace(-13, 13, 201))
        grid = np.unique(np.r_[by_mass, np.linspace(by_mass[0], by_mass[-1], 200)])
        return Marginal(grid, np.exp(np.minimum(frozen.logpdf(grid), 700)), frozen.cdf(grid))

    def pieces(self, most: int, share: float) -> Mixture | None:
        """Gaussians whose sum is close to it. They narrow towards an end of a law, as its quantiles crowd there."""
        each = int(share * min(most ** (1 / len(self._shaped)) + 1e-9, _MOST_PIECES))
        if each < 8 or self.discrete:
            return None
        mean, covariance = self.moments()
        weights = np.ones(1)
        means = mean[None]
        variances = np.diag(covariance)[None]
        for state, law in self._shaped.items():
            masses, centres, spreads = _pieces_of(law, each)
            means = np.repeat(means, each, axis=0)
            variances = np.repeat(variances, each, axis=0)
            means[:, state] = np.tile(centres, len(weights))
            variances[:, state] = np.tile(spreads, len(weights))
            weights = np.outer(weights, masses).ravel()
        return Mixture(weights, means, variances[:, :, None] * np.eye(len(mean))).select(weights > 1e-12)

    @cached_property
    def _random(self) -> dict[int, Any]:
        return {state: distribution(law) for state, law in enumerate(self.laws) if not isinstance(law, float)}

    @cached_property
    def _shaped(self) -> dict[int, Law]:
        """The laws that are not Gaussian."""
        laws = {state: law for state, law in enumerate(self.laws) if not isinstance(law, float)}
        return {i: law for i, law in laws.items() if not (isinstance(law, Normal) and law.lower is law.upper is None)}

    @cached_property
    def _moments(self) -> Array:
        return np.array([self._moments_of(state) for state in range(len(self.laws))], float)

    def _moments_of(self, state: int) -> tuple[float, float]:
        if isinstance(law := self.laws[state], float):
            return law, 0.0
        if isinstance(law, Normal) and state not in self._shaped:
            return law.mean, law.std * law.std
        if isinstance(law, StudentT | Pareto) and _has_no_variance(law):
            return float(self._random[state].median()), 4 * law.scale * law.scale
        if isinstance(law, Normal) or (isinstance(law, Lognormal) and law.sigma < 1):
            # SciPy's formulas lose all their digits for a narrow law, or a cut far in a tail.
            values = quantiles(law, _LOG_ODDS)
            weights = 1 / np.cosh(_LOG_ODDS / 2) ** 2
            mean = np.average(values, weights=weights)
            return mean, np.average((values - mean) ** 2, weights=weights)
        return self._random[state].stats()

    def _logs(self, state: int, values: Array, region: Region) -> Array:
        lower, upper = region.bounds[state]
        sides = region.sides[state]
        images = values[None]
        if sides[0] == Side.WRAPS:
            images = values + (upper - lower) * (_TURNS + np.rint((self._moments[state, 0] - lower) / (upper - lower)))
        elif (sides == Side.FOLDS).all():
            images = np.vstack([one + 2 * (upper - lower) * _TURNS for one in (values, 2 * lower - values)])
        elif (sides == Side.FOLDS).any():
            images = np.array([values, 2 * (lower if sides[0] == Side.FOLDS else upper) - values])
        return np.logaddexp.reduce(self._random[state].logpdf(images))


def _has_no_variance(law: float | Law) -> bool:
    if isinstance(law, Tabulated):
        return not law.has_variance
    return (isinstance(law, StudentT) and law.df <= 2) or (isinstance(law, Pareto) and law.shape <= 2)


def _pieces_of(law: Law, count: int) -> tuple[Array, Array, Array]:
    """Even pieces of a standard normal law, each taken through the quantiles and matched by its moments."""
    places, gap = np.linspace(-_REACH, _REACH, count, retstep=True)
    nodes, shares = np.polynomial.hermite_e.hermegauss(7)
    scores = (places[:, None] + gap / _SPACING * nodes) / np.hypot(1, gap / _SPACING)
    values = at_scores(law, scores)
    masses = np.exp(-(places**2) / 2)
    centres = values @ shares / shares.sum()
    spreads = (values - centres[:, None]) ** 2 @ shares / shares.sum()
    return masses / masses.sum(), centres, np.maximum(spreads, (1e-9 * np.ptp(centres[count // 4 : -count // 4])) ** 2)
