"""The quantiles of a law of one number."""

import numpy as np
from scipy import special

from api_schemas import laws
from proxflow.common.arrays import Array

_ANGLES, _REACH = 2**14 + 1, 9.0
"""At which a von Mises law is summed up, over at most so many of its standard deviations."""


def quantiles(law: laws.ScalarLaw, log_odds: Array) -> Array:
    """At levels given as log(p / (1 − p)), which keeps the digits of both tails."""
    below, above, low = special.expit(log_odds), special.expit(-log_odds), log_odds < 0
    tail = np.minimum(below, above)
    match law:
        case laws.Normal():
            cuts = [-np.inf if law.lower is None else law.lower, np.inf if law.upper is None else law.upper]
            scores = _cut_normal(below, above, *(np.array(cuts) - law.mean) / law.std)
            return np.clip(law.mean + law.std * scores, cuts[0], cuts[1])
        case laws.Uniform():
            return np.clip(law.lower * above + law.upper * below, law.lower, law.upper)
        case laws.Lognormal():
            return np.exp(law.mu + law.sigma * _cut_normal(below, above, -np.inf, np.inf))
        case laws.Gamma():
            return law.scale * np.where(
                low, special.gammaincinv(law.shape, tail), special.gammainccinv(law.shape, tail)
            )
        case laws.Exponential():
            return law.scale * np.logaddexp(0, log_odds)
        case laws.Beta():
            return np.where(low, special.betaincinv(law.a, law.b, tail), 1 - special.betaincinv(law.b, law.a, tail))
        case laws.StudentT():
            return law.mean + law.scale * np.where(low, 1, -1) * special.stdtrit(law.df, tail)
        case laws.VonMises():
            return law.mean + np.where(low, 1, -1) * _von_mises(law.concentration, tail)


def _cut_normal(below: Array, above: Array, lower: float, upper: float) -> Array:
    """Φ(z) is a blend of its values at the cuts. Each score is read from the tail that it lies in."""

    def from_below(one: float, other: float) -> Array:
        blend = np.logaddexp(np.log(above) + special.log_ndtr(one), np.log(below) + special.log_ndtr(other))
        return special.ndtri_exp(np.minimum(blend, 0))

    scores = from_below(lower, upper)
    return np.where(scores < 0, scores, -from_below(-lower, -upper))


def _von_mises(concentration: float, levels: Array) -> Array:
    """For levels up to a half."""
    angles = np.linspace(-min(np.pi, _REACH / np.sqrt(concentration + 1e-300)), 0, _ANGLES)
    density = np.exp(-2 * concentration * np.sin(angles / 2) ** 2)
    masses = np.r_[0, np.cumsum(density[1:] + density[:-1])]
    return np.interp(levels, masses / masses[-1] / 2, angles)
