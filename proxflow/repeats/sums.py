"""The mean and the spread of independent values, in a form that can be merged."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array


class Sums(NamedTuple):
    """The count, the mean and the sum of squares of some independent values."""

    size: int = 0
    mean: Array = np.zeros(())
    squares: Array = np.zeros(())
    """They are taken about the mean."""

    @classmethod
    def of(cls, values: Array) -> "Sums":
        """The last axis runs over the values."""
        mean = np.clip(values.mean(axis=-1), values.min(axis=-1), values.max(axis=-1))
        return cls(values.shape[-1], mean, ((values - mean[..., None]) ** 2).sum(axis=-1))

    @classmethod
    def stacked(cls, rows: list["Sums"]) -> "Sums":
        """Joins them along a new last axis."""
        return cls(rows[0].size, *(np.stack([row[part] for row in rows], axis=-1) for part in (1, 2)))

    def merged(self, other: "Sums") -> "Sums":
        """It uses the pairwise formula of Chan, Golub and LeVeque (1979): S = S₁ + S₂ + n₁n₂(m₂ − m₁)²/n."""
        if not self.size or not other.size:
            return self if self.size else other
        size = self.size + other.size
        gap = other.mean - self.mean
        share = other.size / size
        return Sums(size, self.mean + share * gap, self.squares + other.squares + self.size * share * gap**2)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.squares / max(self.size * (self.size - 1), 1))


class Batch(NamedTuple):
    """What some repeats found, with a row for each target and a column for each output time."""

    values: Sums = Sums()
    gaps: Sums = Sums()
    """These are the twins' values less the paths' own, for the repeats that had twins."""
    curves: Sums = Sums()
    """These are the events' chances at even instants. Only the mean is kept."""

    def merged(self, other: "Batch") -> "Batch":
        return Batch(*(one.merged(two) for one, two in zip(self, other, strict=True)))
