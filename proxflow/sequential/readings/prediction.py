"""The predictive law of a value before it is read, which is a mixture of its laws on weighted points.

    F(y) = Σ wᵢ F(y | xᵢ)

A value's score is its quantile residual Φ⁻¹(F(y)) (Dunn and Smyth, 1996).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from proxflow.common.arrays import Array, effective_size
from proxflow.kernels.normal_readings import BULK_CHANCE, FEWEST_BEYOND, LEAST_CHANCE, SCORED
from proxflow.laws.gaussians import cloud_moments
from proxflow.models.reading_laws import CountLaw, ReadingLaw
from proxflow.sequential.readings.base import Prediction, Reading

_MOST_HALVINGS = 80
_CLOSE = 1e-7
"""The search for a quantile ends after so many halvings, or once the chances at its ends are so close, relatively."""


def predicted(reading: Reading, laws: Sequence[ReadingLaw], weights: Array, are_draws: bool) -> Prediction:
    """The prediction from a law for each quantity, as if their errors were independent."""
    if not weights.min() > 0:
        kept = np.flatnonzero(weights)
        laws = [law.take(kept) for law in laws]
        weights = weights[kept]
    means = np.empty((len(laws), len(weights)))
    variances = np.empty(len(laws))
    residuals = np.full(len(laws), np.nan)
    quantiles = np.full((len(reading.levels), len(laws)), np.nan)
    for index, law in enumerate(laws):
        means[index], own = law.moments()
        variances[index] = own[0] if len(own) == 1 else own @ weights
        if reading.given[index] or len(reading.levels):
            mixed = (Sample if are_draws else Quadrature)(law, weights, reading.row)
            residuals[index] = mixed.score(reading.values[index]) if reading.given[index] else np.nan
            if len(reading.levels) and not any(np.isnan(field).any() for field in law.fields):
                quantiles[:, index] = mixed.quantiles(np.array(reading.levels))
    mean, covariance = cloud_moments(means, weights)
    return Prediction(mean, covariance + np.diag(variances), residuals, quantiles)


def scores_of(chances: Array) -> Array:
    """The normal scores, from what `tail_chances` gives."""
    return np.asarray(np.sign(chances) * ndtri(np.abs(chances)))


def circular_mean(angles: Array, weights: Array, period: float) -> float:
    turns = (np.nan_to_num(angles) % period * (2 * np.pi / period)).astype(np.float32)
    return float(np.arctan2(np.sum(np.sin(turns) * weights), np.sum(np.cos(turns) * weights)) * period / (2 * np.pi))


def unwrapped(angles: Array, weights: Array, period: float, value: float) -> Array:
    """Moves angles by whole turns to lie about their circular mean, on the turn that is nearest to the value."""
    centre = circular_mean(angles, weights, period)
    centre += period * np.rint(np.nan_to_num(value - centre) / period)
    return angles - period * np.rint((angles - centre) / period)


class Quadrature:
    """The mixture over the nodes of a quadrature. An angle's law is cut open opposite to its centre."""

    def __init__(self, law: ReadingLaw, weights: Array, seed: int) -> None:
        self._law = law
        self._weights = weights
        self._seed = seed
        self._cut = 0.0
        if law.period:
            centre = circular_mean(law.fields[0], weights, law.period)
            mean = np.sum(law.fields[0] * weights)
            self._cut = centre + law.period * (np.rint((mean - centre) / law.period) - 0.5)

    def score(self, value: float) -> float:
        return self._scored(value, slice(None))[0]

    def quantiles(self, levels: Array) -> Array:
        """Finds them by bisection, from ends that are found by doubling."""
        low, high = self._sampled(np.array([0.1, 0.9]))[:, None] + np.zeros(len(levels))
        is_count = isinstance(self._law, CountLaw)
        for width in max(high[0] - low[0], 1e-9 * abs(high[0]), 1e-300, is_count) * 4.0 ** np.arange(_MOST_HALVINGS):
            below = self._chances(low)
            above = self._chances(high)
            if (below < levels).all() and (above >= levels).all():
                break
            low = low - width * (below >= levels)
            high = high + width * (above < levels)
        for _ in range(_MOST_HALVINGS):
            if (high - low < 1 if is_count else above - below < _CLOSE * np.minimum(levels, 1 - levels)).all():
                break
            chances = self._chances(middle := (low + high) / 2)
            low, high = np.where(chances < levels, (middle, high), (low, middle))
            below, above = np.where(chances < levels, (chances, above), (below, chances))
        return np.floor(high) if is_count else (low + high) / 2

    def _chances(self, values: Array) -> Array:
        return np.sum(self._below(self._law, values[:, None]) * self._weights, axis=-1)

    def _below(self, law: ReadingLaw, value: Array | float) -> Array:
        return law.below(value) - law.below(self._cut) if law.period else law.below(value)

    def _scored(self, value: float, paths: slice) -> tuple[float, Array]:
        """The score, and each path's part of the chance of the nearer tail."""
        law = self._law.take(paths)
        weights = self._weights[paths]
        side = 1
        parts = self._below(law, value) * weights
        total = weights.sum()
        if parts.sum() > (1 - BULK_CHANCE) * total:
            beyond = law.above(value) - law.above(self._cut + law.period) if law.period else law.above(value)
            parts = beyond * weights
            side = -1
        if not (chance := parts.sum() / total) <= LEAST_CHANCE:
            return side * float(ndtri(chance)), parts
        mean, variance = self._law.moments()
        centre = np.sum(mean * self._weights)
        plain = abs(value - centre) / np.sqrt(np.sum((variance + (mean - centre) ** 2) * self._weights))
        return -side * float(np.fmax(-ndtri(LEAST_CHANCE), min(plain, 1e300))), parts

    def _sampled(self, levels: Array) -> Array:
        """Quantiles of one value drawn on each path. The draws are not the filter's, and so change nothing else."""
        values = self._law.draw(len(self._weights), np.random.default_rng(self._seed))
        if self._law.period:
            values = self._cut + (values - self._cut) % self._law.period
        order = np.argsort(values)
        return values[order[np.cumsum(self._weights[order])[:-1].searchsorted(levels)]]


class Sample(Quadrature):
    """The mixture over random draws, which say little of its far tails."""

    def score(self, value: float) -> float:
        """Beyond its draws, a precise sensor would make any value an outlier, so the tail goes on as a Gaussian's."""
        if abs(score := self._scored(value, slice(SCORED))[0]) < -ndtri(BULK_CHANCE):
            return score
        score, parts = self._scored(value, slice(None))
        last = -ndtri(min(FEWEST_BEYOND / effective_size(self._weights), 0.1))
        if not abs(score) > last or effective_size(parts / parts.sum()) >= FEWEST_BEYOND:
            return score
        inner, outer = self._sampled(ndtr(np.sign(score) * np.array([last / 2, last])))
        extended = last + last / 2 * max((value - outer) / (outer - inner), 0) if outer != inner else np.inf
        return float(np.sign(score) * min(abs(score), extended))

    def quantiles(self, levels: Array) -> Array:
        return self._sampled(levels)
