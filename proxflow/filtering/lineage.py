"""Resampling, and the standard errors that allow for it.

Paths with one ancestor are not independent, but their families nearly are. So an error is summed over families, from
an ancestor that is far enough back to be forgotten and near enough for there to be many.
"""

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.kernels.resampling import systematic

_FEWEST_FAMILIES, _FAMILY_SHARE = 32, 0.02
"""Effective ones, and as a share of the paths, under which a new generation begins."""
_FADING = 0.5
"""Of the doubt from a kernel update, at each later observation, if noise reaches every state."""


class Lineage:
    def __init__(self, weights: Array, forgets: bool, generator: np.random.Generator) -> None:
        self._forgets, self._generator, count = forgets, generator, len(weights)
        # Copies lie side by side after resampling. They are to be spread out, but to stay within one of the two
        # alternating halves by which a fit checks itself.
        self._places = np.r_[tuple(generator.permutation(np.arange(side, count, 2)) for side in (0, 1))]
        self._closed, self._doubt = 0.0, 0.0
        self._founders = self._elders = np.arange(count)
        self._families, self._first_shares, self._luck = np.arange(count), weights, 0.0
        self.resamplings = 0

    def distinct(self, weights: Array) -> float:
        """The effective number of paths, where those count as one that noise will never part."""
        return effective_size(weights if self._forgets else np.bincount(self._founders, weights))

    def stderr(self, weights: Array, offsets: Array) -> float:
        """Of a weighted mean, from the values' offsets from it."""
        sums = [np.bincount(labels, weights * offsets) for labels in (self._families, self._elders, self._founders)]
        return float(np.sqrt(max(one @ one for one in sums) + self._doubt * (weights @ offsets**2)))

    def log_likelihood_stderr(self, weights: Array) -> float:
        return float(np.sqrt(self._closed + self._variance(weights)))

    def observe(self) -> None:
        self._doubt *= _FADING if self._forgets else 1

    def choose(self, weights: Array) -> Array:
        """Systematically, as many as there are paths."""
        return systematic(np.cumsum(weights), self._generator.random(), self._places)

    def resample(self, weights: Array) -> Array:
        """The parent of each new path."""
        count, chosen, before = len(weights), self.choose(weights), self._shares(weights)
        if effective_size(before) < max(_FEWEST_FAMILIES, _FAMILY_SHARE * count):
            self._closed, self._elders = self._closed + self._variance(weights), self._families
            self._begin(weights)
            before = weights
        self._families, self._elders, self._founders = (
            self._families[chosen],
            self._elders[chosen],
            self._founders[chosen],
        )
        # Luck in resampling changes the shares of families too, but says nothing of the likelihood.
        luck = np.bincount(self._families, minlength=count) / count - before
        self._luck, self.resamplings = self._luck + float(luck @ luck), self.resamplings + 1
        return chosen

    def renew(self, weights: Array, doubt: float, retained: float, variance: float) -> None:
        """The paths that had these weights have been replaced by fresh draws from kernels.

        Those add a `doubt` to any mean, as a share of the variance of its values, and a `variance` to the likelihood's.
        Only a share of the doubt is `retained` after the measurement, unless it is about what noise does not reach.
        """
        doubt *= retained if self._forgets else 1
        self._closed, self._doubt = self._closed + self._variance(weights) + variance, self._doubt + doubt
        self._founders = self._elders = np.arange(len(weights))
        self._begin(np.full(len(weights), 1 / len(weights)))

    def _begin(self, weights: Array) -> None:
        self._families, self._first_shares, self._luck = np.arange(len(weights)), weights, 0.0

    def _shares(self, weights: Array) -> Array:
        return np.bincount(self._families, weights, len(weights))

    def _variance(self, weights: Array) -> float:
        """Of the log likelihood of this generation's observations, from how they have changed its families' shares."""
        changes = self._shares(weights) - self._first_shares
        return max(float(changes @ changes) - self._luck, 0.0)
