"""The mean and the spread of independent values, in a form that can be merged."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array


class Sums(NamedTuple):
    size: int = 0
    mean: Array = np.zeros(())
    squares: Array = np.zeros(())
    """About the mean."""

    @classmethod
    def of(cls, values: Array) -> "Sums":
        """The last axis runs over the values."""
        mean = np.clip(values.mean(axis=-1), values.min(axis=-1), values.max(axis=-1))
        return cls(values.shape[-1], mean, ((values - mean[..., None]) ** 2).sum(axis=-1))

    @classmethod
    def stacked(cls, rows: list["Sums"]) -> "Sums":
        """Along a new last axis."""
        return cls(rows[0].size, *(np.stack([row[part] for row in rows], axis=-1) for part in (1, 2)))

    def merged(self, other: "Sums") -> "Sums":
        """By the formula of Chan, Golub and LeVeque."""
        if not self.size or not other.size:
            return self if self.size else other
        size, gap = self.size + other.size, other.mean - self.mean
        share = other.size / size
        return Sums(size, self.mean + share * gap, self.squares + other.squares + self.size * share * gap**2)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.squares / max(self.size * (self.size - 1), 1))


class Batch(NamedTuple):
    """What some repeats found, with a row for each target and a column for each output time."""

    values: Sums = Sums()
    gaps: Sums = Sums()
    """From the same noise on steps that are twice as long, where that was run too."""
    curves: Sums = Sums()
    """For events, at even instants. Only the mean is kept."""

    def merged(self, other: "Batch") -> "Batch":
        return Batch(*(one.merged(two) for one, two in zip(self, other, strict=True)))
