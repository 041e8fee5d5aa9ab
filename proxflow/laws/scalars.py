"""Laws of one number. SciPy is loaded only when one is used, since that is slow."""

from typing import Any

import numpy as np

from api_schemas import laws
from proxflow.common.arrays import Array
from proxflow.laws.tabulated import Tabulated

Law = laws.ScalarLaw | Tabulated

_ANGLES = 2**14 + 1
"""A von Mises law is summed at so many angles."""
_REACH = 9.0
"""They span at most so many of its standard deviations."""


def distribution(law: Law) -> Any:
    """With the methods of a frozen one of SciPy's."""
    if isinstance(law, Tabulated):
        return law
    from scipy import stats

    match law:
        case laws.Normal(lower=None, upper=None):
            return stats.norm(law.mean, law.std)
        case laws.Normal():
            cuts = [-np.inf if law.lower is None else law.lower, np.inf if law.upper is None else law.upper]
            return stats.truncnorm(*(np.array(cuts) - law.mean) / law.std, law.mean, law.std)
        case laws.Uniform():
            return stats.uniform(law.lower, law.upper - law.lower)
        case laws.Lognormal():
            return stats.lognorm(law.sigma, scale=np.exp(law.mu))
        case laws.Gamma():
            return stats.gamma(law.shape, scale=law.scale)
        case laws.Exponential():
            return stats.expon(scale=law.scale)
        case laws.Beta():
            return stats.beta(law.a, law.b)
        case laws.StudentT():
            return stats.t(law.df, law.mean, law.scale)
        case laws.VonMises():
            return _VonMises(law.mean, law.concentration)
        case laws.Weibull():
            return stats.weibull_min(law.shape, scale=law.scale)
        case laws.Pareto():
            return stats.pareto(law.shape, scale=law.scale)
        case laws.Empirical():
            return Atoms(law)


def quantiles(law: Law, log_odds: Array) -> Array:
    """At levels given as log(p / (1 − p)), which keeps the digits of both tails."""
    frozen = distribution(law)
    tails = 1 / (1 + np.exp(np.abs(log_odds)))
    if isinstance(law, laws.Beta):  # The same numbers, without a false warning about the far tail.
        from scipy.special import betainccinv, betaincinv

        return np.where(log_odds < 0, betaincinv(law.a, law.b, tails), betainccinv(law.a, law.b, tails))
    return np.clip(np.where(log_odds < 0, frozen.ppf(tails), frozen.isf(tails)), *frozen.support())


def at_scores(law: Law, scores: Array) -> Array:
    """The quantiles that have these normal scores."""
    from scipy.special import log_ndtr

    return quantiles(law, log_ndtr(scores) - log_ndtr(-scores))


class Atoms:
    """An empirical law, which has no density."""

    def __init__(self, law: laws.Empirical) -> None:
        weights = np.array(law.weights or [1.0] * len(law.values))
        self.values, which = np.unique(np.array(law.values)[weights > 0], return_inverse=True)
        masses = np.bincount(which, weights[weights > 0] / weights.max())
        self.weights = masses / masses.sum()
        self.levels = np.cumsum(self.weights)

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def stats(self) -> tuple[float, float]:
        mean = self.values @ self.weights
        return mean, (self.values - mean) ** 2 @ self.weights

    def ppf(self, levels: Array) -> Array:
        return self.values[np.searchsorted(self.levels[:-1], levels)]

    def isf(self, levels: Array) -> Array:
        return self.ppf(1 - levels)

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.random(size))


class _VonMises:
    """Within π of its mean. SciPy's goes round the whole line, and is slow to invert."""

    def __init__(self, mean: float, concentration: float) -> None:
        self._mean = mean
        self._concentration = concentration
        self._angles = np.linspace(-min(np.pi, _REACH / np.sqrt(concentration + 1e-300)), 0, _ANGLES)
        shape = np.exp(-2 * concentration * np.sin(self._angles / 2) ** 2)
        masses = np.r_[0, np.cumsum((shape[1:] + shape[:-1]) / 2 * np.diff(self._angles))]
        self._total = 2 * masses[-1]
        self._levels = masses / masses[-1] / 2

    def support(self) -> tuple[float, float]:
        return self._mean - np.pi, self._mean + np.pi

    def stats(self) -> tuple[float, float]:
        return self._mean, 2 * float(np.trapezoid(self._angles**2, self._levels))

    def ppf(self, levels: Array) -> Array:
        return self._mean + np.sign(0.5 - levels) * np.interp(
            np.minimum(levels, 1 - levels), self._levels, self._angles
        )

    def isf(self, levels: Array) -> Array:
        return 2 * self._mean - self.ppf(levels)

    def cdf(self, values: Array) -> Array:
        below = np.interp(-np.abs(values - self._mean), self._angles, self._levels)
        return np.where(values < self._mean, below, 1 - below)

    def logpdf(self, values: Array) -> Array:
        logs = -2 * self._concentration * np.sin((values - self._mean) / 2) ** 2 - np.log(self._total)
        return np.where(np.abs(values - self._mean) <= np.pi, logs, -np.inf)

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self._mean + random_state.vonmises(0, self._concentration, size)
