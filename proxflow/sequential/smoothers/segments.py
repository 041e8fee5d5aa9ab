"""A stretch of a filter's paths, over which the ancestry of each is known."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, spread_over
from proxflow.paths.particles import Particles
from proxflow.paths.tally import Tally
from proxflow.sequential.particles.regularised import Regulariser
from proxflow.sequential.smoothers.matching import Matching, match


class Generation(NamedTuple):
    """The paths at one time."""

    time: float
    state: Array
    columns: Array
    """In an open segment, their parents in the generation before. In a closed one, the ancestors of its end."""


class Segment(NamedTuple):
    """The generations between two cuts. The paths at its end have equal weights."""

    generations: list[Generation]
    end: Array
    time: float
    ancestors: Array
    """For each path at the end, the ancestor by which its Monte Carlo error is clustered."""

    @classmethod
    def closed(cls, generations: list[Generation], end: Particles, parents: Array, ancestors: Array) -> "Segment":
        """`parents` are those of the end in the last generation. Paths that have no descendant are let go."""
        if np.ptp(end.weights):
            chosen = spread_over(end.weights, len(end.weights))
            end = end.take(chosen)
            parents = parents[chosen]
            ancestors = ancestors[chosen]
        closed = []
        for index, (time, state, earlier) in reversed(list(enumerate(generations))):
            columns = parents.astype(np.int32)
            parents = earlier[parents]
            if index and state is not end.state:  # The first and the last are the ends of segments, and held anyway.
                survives = np.bincount(columns, minlength=state.shape[1]) > 0
                state = state[:, survives]
                columns = (np.cumsum(survives, dtype=np.int32) - 1)[columns]
            closed.append(Generation(time, state, columns))
        return cls(closed[::-1], end.state, end.time, ancestors.astype(np.int32))

    @property
    def arrays(self) -> list[Array]:
        return [self.end, self.ancestors, *(part for one in self.generations for part in one[1:])]


class Matcher:
    """Gives smoothed states their pasts, from the segment that ends at their time."""

    def __init__(self, space: Regulariser, generator: np.random.Generator) -> None:
        self._space = space
        self._generator = generator
        stepper = space.stepper
        self._size = stepper.system.dimension
        ledger = stepper.ledger
        self._labels = np.delete(np.arange(self._size), space.moved).tolist()
        self._labels += [ledger.row(one) for one in (ledger.moving, *ledger.armed.values()) if one in ledger.rows]

    def match(self, segment: Segment, states: Array) -> Matching:
        space = self._space
        count = segment.end.shape[1]
        both = np.hstack([segment.end, states])
        labels = np.vstack([both[self._labels], space.sides(both, segment.time)])
        points = self._unwrapped(both[: self._size])[space.moved]
        return match(points[:, :count], points[:, count:], labels, self._generator)

    def pasts(self, segment: Segment, states: Array, matching: Matching) -> Iterator[Array]:
        """The paths' rows in each generation, from the last to the first.

        It is the move from the end that is corrected, so a state that never moves keeps its value.
        """
        space = self._space
        size = self._size
        shifts = self._nearest(states[:size] - segment.end[:size, matching.chosen])[space.moved]
        for time, state, columns in reversed(segment.generations):
            given = state.take(columns[matching.chosen], axis=1)
            if not len(space.moved):
                yield given
                continue
            moves = self._nearest(state[:size].take(columns, axis=1) - segment.end[:size])[space.moved]
            found = given.copy()
            found[space.moved] += shifts + matching.corrections(moves) * Tally(space.stepper, given).moving
            found[:size] = space.region.wrapped(found[:size])
            # No correction may take a path across a wall or a level.
            crossed = (space.sides(found, time) != space.sides(given, time)).any(axis=0)
            if crossed.any():
                block = np.ix_(space.moved[moves.any(axis=1)], crossed)
                found[block] = given[block]
            yield found

    def _unwrapped(self, points: Array) -> Array:
        return self._space.region.about(points, np.full(points.shape[1], 1 / points.shape[1])).wrapped(points)

    def _nearest(self, gaps: Array) -> Array:
        for state, (lower, upper) in self._space.stepper.system.rules.periods.items():
            gaps[state] -= (upper - lower) * np.rint(gaps[state] / (upper - lower))
        return gaps
