"""Time steps, held as runs of equal steps, so that their number costs no memory."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Run i goes from edges[i] to edges[i + 1] in counts[i] steps of sizes[i]."""

    edges: Array
    sizes: Array
    counts: Array
    fineness: float = 1.0
    """Scales the steps that paths take on their own, within these."""

    @classmethod
    def of_step(cls, edges: Array, step: float | Array) -> "Grid":
        """Whole steps, with a shorter one wherever that is needed to end on an edge."""
        lengths = np.diff(edges)
        # A remainder that is only the rounding of the times is spread over the whole steps.
        slack = 1e-9 * step + 4 * np.spacing(np.abs(edges[1:]) + np.abs(edges[:-1]))
        whole = np.floor((lengths + np.minimum(slack, 1e-3 * step)) / step)
        rest = lengths - whole * step
        short = (rest > slack) | (whole == 0)
        counts = np.column_stack([whole, short]).ravel().astype(np.int64)
        starts = np.column_stack([edges[:-1], edges[:-1] + whole * step]).ravel()
        sizes = np.column_stack([np.where(short, step, lengths / np.maximum(whole, 1)), rest]).ravel()
        return cls(np.r_[starts[counts > 0], edges[-1]], sizes[counts > 0], counts[counts > 0])

    @classmethod
    def of_counts(cls, edges: Array, counts: Array) -> "Grid":
        counts = np.ceil(counts).astype(np.int64)
        return cls(edges, np.diff(edges) / counts, counts)

    def refined(self, factor: float) -> "Grid":
        return replace(Grid.of_counts(self.edges, self.counts * factor), fineness=self.fineness / factor)

    def between(self, start: float, end: float) -> "Grid":
        """From one of its edges to another."""
        first, last = np.searchsorted(self.edges, [start, end], side="right") - 1
        return replace(
            self, edges=self.edges[first : last + 1], sizes=self.sizes[first:last], counts=self.counts[first:last]
        )

    @cached_property
    def _firsts(self) -> Array:
        return np.r_[0, np.cumsum(self.counts)]

    @cached_property
    def _sizes_to_the_end(self) -> Array:
        return np.append(self.sizes, 0)

    @property
    def steps(self) -> int:
        return int(self._firsts[-1])

    @cached_property
    def largest_step(self) -> float:
        return float(self.sizes.max(initial=0))

    def index_of(self, edges: Array | list[float]) -> Array:
        """How many steps lead to each of some edges."""
        return self._firsts[np.searchsorted(self.edges, edges, side="right") - 1]

    def step_at(self, indices: Array | int) -> tuple[Array, Array]:
        """The start and size of steps. The index past the last gives the end, and a size of zero."""
        run = np.searchsorted(self._firsts, indices, side="right") - 1
        sizes = self._sizes_to_the_end[run]
        return self.edges[run] + (indices - self._firsts[run]) * sizes, sizes

    def time_at(self, index: int) -> float:
        return float(self.step_at(index)[0])

    def steps_between(self, start: float, end: float) -> float:
        runs = slice(max(np.searchsorted(self.edges, start) - 1, 0), np.searchsorted(self.edges, end) + 1)
        return float(np.ptp(np.interp([start, end], self.edges[runs], self._firsts[runs])))

    def instants(self, count: int) -> Array:
        """Up to `count` step indices, about evenly spaced in time, from the first to the last."""
        if self.steps < count:
            return np.arange(self.steps + 1)
        times = np.linspace(self.edges[0], self.edges[-1], count)
        return np.unique(np.rint(np.interp(times, self.edges, self._firsts)).astype(np.int64))
