"""Whole paths for a grid's smoothed laws, by forward filtering and backward sampling along its chains."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from proxflow.common.arrays import Array
from proxflow.requests.scenario import Scenario
from proxflow.sequential.grids.chain import Segment
from proxflow.sequential.grids.line import GridLaw


class BackwardStep(NamedTuple):
    """What it takes to draw paths backwards over one interval."""

    segments: list[Segment]
    places: Array
    """The numbers of a count, or the faces of a diffusion's cells."""
    before: Array
    after: Array
    """The smoothed masses on those, at the start and at the end."""


class DiffusionTrace:
    """Only the returned paths are traced. Each is held as its level in the law, so that law is kept exactly."""

    def __init__(self, scenario: Scenario, law: GridLaw, generator: np.random.Generator) -> None:
        self._generator = generator
        self._others = scenario.ensemble - scenario.particles
        self._levels = generator.random(scenario.particles)
        self._outputs = len(scenario.request.times)
        self._kept: list[Array] = []

    def keep(self, law: GridLaw) -> None:
        self._kept.append(law.quantiles(np.r_[self._levels, self._generator.random(self._others)]))

    def go_back(self, backward_step: Callable[[], BackwardStep]) -> None:
        if len(self._kept) == self._outputs:
            return
        segments, faces, before, after = backward_step()
        places = np.interp(self._levels, np.r_[0, np.cumsum(after)], np.arange(len(faces)))
        cells = np.minimum(places.astype(np.int64), len(after) - 1)
        shares = places - cells
        for segment in reversed(segments):
            for part in reversed(segment.short_parts()):
                part.trace_back(cells, self._generator)
        self._levels = np.interp(cells + shares, np.arange(len(faces)), np.r_[0, np.cumsum(before)])

    def draws(self) -> Iterator[tuple[Array, Any, Any]]:
        """At each kept time: the values, and for each event its counts and first times."""
        return ((values, [], []) for values in self._kept)


class CountTrace:
    """The whole ensemble is traced, with its events."""

    def __init__(self, scenario: Scenario, law: GridLaw, generator: np.random.Generator) -> None:
        self._generator = generator
        self._values = law.quantiles(generator.random(scenario.ensemble))
        self._later = np.zeros((len(scenario.system.rules.events), scenario.ensemble))
        """How often each event fires on each path, from the time reached to the end."""
        self._firsts = np.ones((4, *self._later.shape))
        """Of its earliest firing so far: the segment's start and span, and the chain's steps up to it and after it."""
        self._kept: list[tuple[Array, Array]] = []

    def keep(self, law: GridLaw) -> None:
        self._kept.append((self._values, self._later.copy()))

    def go_back(self, backward_step: Callable[[], BackwardStep]) -> None:
        (segment,), numbers, _, _ = backward_step()
        nodes = (self._values - numbers[0]).astype(np.int64)
        for part in reversed(segment.short_parts()):
            counts, firsts, steps = part.trace_back(nodes, self._generator, len(self._later))
            self._later += counts
            found = np.broadcast_arrays(part.start, part.end - part.start, firsts, steps - firsts)
            np.copyto(self._firsts, found, where=counts > 0)
        self._values = numbers[nodes]

    def draws(self) -> Iterator[tuple[Array, Any, Any]]:
        """A chain's steps come at uniform times. One level for all of a path's events keeps them in their order."""
        start, span, before, after = self._firsts
        firsts = start + span * betaincinv(before, after + 1, self._generator.random(len(self._values)))
        return ((values, self._later - later, firsts) for values, later in self._kept)
