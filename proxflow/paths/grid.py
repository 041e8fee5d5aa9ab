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
    """Scales the substeps that paths take within these steps."""

    @classmethod
    def of_step(cls, edges: Array, step: float | Array) -> "Grid":
        """Whole steps, with a shorter one wherever that is needed to end on an edge."""
        lengths = edges[1:] - edges[:-1]
        # A remainder that is only the rounding of the times is spread over the whole steps.
        slack = 1e-9 * step + 4 * np.spacing(np.abs(edges[1:]) + np.abs(edges[:-1]))
        whole = np.floor((lengths + np.minimum(slack, 1e-3 * step)) / step)
        rest = lengths - whole * step
        short = (rest > slack) | (whole == 0)
        if not short.any():
            return cls(edges, lengths / whole, whole.astype(np.int64))
        steps = edges[:-1], np.where(short, step, lengths / np.maximum(whole, 1)), whole
        runs = np.array([steps, (edges[:-1] + whole * step, rest, short)]).transpose(1, 2, 0).reshape(3, -1)
        starts, sizes, counts = runs.compress(runs[2] > 0, axis=1)
        return cls(np.concatenate((starts, edges[-1:])), sizes, counts.astype(np.int64))

    @classmethod
    def of_counts(cls, edges: Array, counts: Array) -> "Grid":
        counts = np.ceil(counts).astype(np.int64)
        return cls(edges, (edges[1:] - edges[:-1]) / counts, counts)

    @classmethod
    def at(cls, time: float) -> "Grid":
        """With no steps."""
        return cls.of_counts(np.array([time]), np.empty(0))

    def refined(self, factor: float) -> "Grid":
        return replace(Grid.of_counts(self.edges, self.counts * factor), fineness=self.fineness / factor)

    def stage(self, start: float, left: float, later: float, longest: float) -> "Grid":
        """From the time `start`, which is `left` before its end, to `later` before it, in steps up to `longest`.

        Distances from the end keep their digits where they are far below the rounding of the times.
        """
        end = self.edges[-1]
        inner = self.edges[(end - self.edges < left) & (end - self.edges > later) & (self.edges > start)]
        edges = np.concatenate(([start], inner, [max(end - later, start)]))
        lengths = -np.diff(np.concatenate(([left], end - inner, [later])))
        runs = np.minimum(self.edges.searchsorted(edges[:-1], "right"), len(self.sizes)) - 1
        counts = np.ceil(lengths / np.minimum(self.sizes[runs], longest) * (1 - 1e-9)).astype(np.int64)
        return Grid(edges, lengths / counts, counts, self.fineness)

    @cached_property
    def _firsts(self) -> Array:
        return np.concatenate(([0], self.counts)).cumsum()

    @cached_property
    def _sizes_to_the_end(self) -> Array:
        return np.concatenate((self.sizes, [0]))

    @cached_property
    def steps(self) -> int:
        return int(self._firsts[-1])

    @cached_property
    def largest_step(self) -> float:
        return float(self.sizes.max(initial=0))

    def index_of(self, edges: Array | list[float]) -> Array:
        """How many steps lead to each of some edges."""
        return self._firsts[self.edges.searchsorted(edges, "right") - 1]

    def step_at(self, indices: Array | int) -> tuple[Array, Array]:
        """The start and size of steps. The index past the last gives the end, and a size of zero."""
        run = self._firsts.searchsorted(indices, "right") - 1
        sizes = self._sizes_to_the_end[run]
        return self.edges[run] + (indices - self._firsts[run]) * sizes, sizes

    def time_at(self, index: int) -> float:
        return float(self.step_at(index)[0])

    def steps_between(self, start: float, end: float) -> float:
        low, high = self.edges.searchsorted((start, end)).tolist()
        runs = slice(max(low - 1, 0), high + 1)
        before, after = np.interp((start, end), self.edges[runs], self._firsts[runs])
        return float(after - before)

    def instants(self, count: int) -> Array:
        """Up to `count` step indices, about evenly spaced in time, from the first to the last."""
        if self.steps < count or count == 1:
            return np.arange(min(self.steps + 1, count))
        return self.nearest(np.linspace(self.edges[0], self.edges[-1], count))

    def nearest(self, times: Array) -> Array:
        """The distinct step indices that lie nearest to some increasing times."""
        return np.array(list(dict.fromkeys(self.steps_to(times).tolist())), np.int64)

    def steps_to(self, times: Array) -> Array:
        """To the end of a step that is nearest to each."""
        return np.rint(np.interp(times, self.edges, self._firsts)).astype(np.int64)
