"""Piecewise polynomials of one number, which is what a table of data becomes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array


class Domain(NamedTuple):
    """The model's table whose argument a function takes, with the ends of that table's points."""

    name: str
    first: float
    last: float


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial between each two knots, which is constant beyond the first and the last."""

    knots: Array
    coefficients: Array
    """A row for each knot, of the powers of the distance from it. The last row holds the last value."""
    domain: Domain | None = None

    @classmethod
    def linear(cls, knots: Array, values: Array, domain: Domain | None = None) -> "Piecewise":
        return cls(knots, np.c_[values, np.r_[np.diff(values) / np.diff(knots), 0]], domain)

    @classmethod
    def hermite(cls, knots: Array, values: Array, slopes: Array, domain: Domain | None = None) -> "Piecewise":
        """The cubics that have these values and slopes at the knots."""
        widths = np.diff(knots)
        chords = np.diff(values) / widths
        squares = (3 * chords - 2 * slopes[:-1] - slopes[1:]) / widths
        cubes = (slopes[:-1] + slopes[1:] - 2 * chords) / widths**2
        return cls(knots, np.c_[values, np.r_[np.c_[slopes[:-1], squares, cubes], np.zeros((1, 3))]], domain)

    @property
    def is_zero(self) -> bool:
        return not self.coefficients.any()

    def __call__(self, x: float) -> float:
        row = max(int(self.knots.searchsorted(x, "right")) - 1, 0)
        return float(np.polyval(self.coefficients[row, ::-1], np.clip(x, *self.knots[[0, -1]]) - self.knots[row]))

    @cached_property
    def packed(self) -> Array:
        from proxflow.kernels.tables import pack  # A client imports the graph, and loads no kernel.

        return pack(self.knots, self.coefficients)

    @cached_property
    def derivative(self) -> "Piecewise":
        rows = np.zeros_like(self.coefficients)
        rows[:, :-1] = self.coefficients[:, 1:] * np.arange(1, rows.shape[1])
        if not rows[0, 0]:
            return replace(self, coefficients=rows)
        # One more knot makes it zero before the first.
        return Piecewise(
            np.r_[np.nextafter(self.knots[0], -np.inf), self.knots], np.r_[0 * rows[:1], rows], self.domain
        )

    @cached_property
    def rises_and_falls(self) -> tuple["Piecewise", "Piecewise"]:
        """Two that never fall, and whose difference it is (Jordan's decomposition). Each piece counts as monotone."""
        firsts = self.coefficients[:, 0]
        powers = np.r_[np.diff(self.knots), 0][:, None] ** np.arange(1, self.coefficients.shape[1])
        within = (self.coefficients[:, 1:] * powers).sum(axis=1)
        jumps = np.diff(firsts) - within[:-1]
        parts = []
        for sign, origin in ((1, firsts[0]), (-1, 0.0)):
            rows = sign * self.coefficients * (sign * within > 0)[:, None]
            rows[:, 0] = origin + np.r_[0, np.cumsum(np.maximum(sign * within[:-1], 0) + np.maximum(sign * jumps, 0))]
            parts.append(Piecewise(self.knots, rows))
        return parts[0], parts[1]

    @cached_property
    def height(self) -> float:
        return float(np.ptp(self.coefficients[:, 0]))

    @cached_property
    def is_pulsed(self) -> bool:
        """Whether it both rises and falls, and so has something that a step could pass right over."""
        least = min(np.ptp(part.coefficients[:, 0]) for part in self.rises_and_falls)
        return self.domain is not None and least > self.height / 20 and self.narrowest < np.inf

    @cached_property
    def narrowest(self) -> float:
        """The least width over which it changes by a tenth of its height, times ten. Small wiggles do not count."""
        rises, falls = (part.coefficients[:, 0] for part in self.rises_and_falls)
        if not self.height or not (self.coefficients[:, 1:].any()):
            return np.inf
        values = self.coefficients[:, 0]
        way = rises + falls
        tenth = self.height / 10
        later = np.minimum(way.searchsorted(way + tenth), len(way) - 1)
        changes = np.abs(values[later] - values)
        steep = changes >= tenth / 2
        return float(((self.knots[later] - self.knots)[steep] * self.height / changes[steep]).min(initial=np.inf))
