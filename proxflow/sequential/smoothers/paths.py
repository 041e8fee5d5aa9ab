"""What the smoothers of paths share: the history between two stops, and the beliefs that they end with."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from proxflow.common.arrays import Array, column_codes, spread_over
from proxflow.kernels.machine import Noise
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import EventError, PathError
from proxflow.paths.particles import Particles
from proxflow.paths.seeds import Stream, new_key, randomness
from proxflow.sequential.filters.base import Moments
from proxflow.sequential.filters.paths import PathBelief, PathFilter
from proxflow.sequential.particles.regularised import Regulariser
from proxflow.sequential.particles.state_kinds import continuous_states
from proxflow.sequential.smoothers.base import Mark, Smoother
from proxflow.sequential.smoothers.clustered_errors import Covariance
from proxflow.sequential.smoothers.segments import Generation, Matcher, Segment
from proxflow.sequential.timeline import Stop

_PROBES = 2048
"""Paths for the history between two stops."""
_FEWEST_INSTANTS = 3
"""Of the history in one interval, under which a line between its ends serves."""
_HISTORY_BYTES = 2e8
"""For the generations that only the history needs. With many states it gets fewer instants."""


class PathSmoother(Smoother):
    """The base of the particle and the ensemble smoother."""

    filter: PathFilter

    def __init__(self, filter: PathFilter) -> None:
        super().__init__(filter)
        start = self.scenario.request.start_time
        self.stepper = filter.propagator.plan(start, start).stepper
        self.generator = randomness(self.scenario, Stream.SMOOTHER)[0]
        self.space = Regulariser(self.scenario, self.stepper, continuous_states(self.scenario))
        self.matcher = Matcher(self.space, self.generator)
        self.between: dict[float, Segment] = {}
        """By the time of a stop: other paths on the way to it, at the instants of the history."""
        self._stride = int(200 * 8 * self.stepper.rows * self.scenario.ensemble // _HISTORY_BYTES) + 1
        self._instants = 0

    def is_over(self, belief: Any, stop: Stop) -> bool:
        return True

    def predict(self, belief: PathBelief, stop: Stop) -> tuple[Any, list[Moments]]:
        after, _ = super().predict(belief, stop)
        self.fill_in(belief.particles, stop)
        return after, []

    def passed(self, belief: Any, stop: Stop) -> Any:
        self._instants += stop.in_history
        is_needed = stop.time in self.between or stop.time == self.scenario.reading_times[-1]
        return super().passed(
            belief, stop._replace(in_history=is_needed or (stop.in_history and not self._instants % self._stride))
        )

    def history(self, mark: Mark, state: Array) -> list[Moments]:
        """At a mark, and on the way to it, from the smoothed paths there."""
        if not mark.in_history:
            return []
        found = [self._moments(mark.time, state)]
        if segment := self.between.pop(mark.time, None):
            states = state[:, :_PROBES]
            pasts = self.matcher.pasts(segment, states, self.matcher.match(segment, states))
            found += map(self._moments, (one.time for one in segment.generations[::-1]), pasts)
        return found

    def belief_at(self, kept: PathBelief, state: Array, covariance: Covariance, ancestors: Array) -> PathBelief:
        """`kept` has the time, and the readings then."""
        particles = Particles(state, self._even, kept.particles.time)
        fits = self.scenario.request.method.type == "mixture"
        weighted = _unrepeated(particles, self.filter.size, ancestors) if fits else None
        return replace(
            kept,
            particles=particles,
            law=None,
            arrival=None,
            predicted=None,
            weighted=weighted,
            error_covariance=covariance,
        )

    @cached_property
    def _even(self) -> Array:
        return np.full(self.scenario.ensemble, 1 / self.scenario.ensemble)

    def _moments(self, time: float, state: Array) -> Moments:
        weights = np.full(state.shape[1], 1 / state.shape[1])
        return time, *self.space.region.moments(state[: self.filter.size], weights)[:2]

    def fill_in(self, particles: Particles, stop: Stop) -> None:
        """With paths that have noise of their own, since the filter may leave its predicted ones for a bridge."""
        if len(stop.instants) < _FEWEST_INSTANTS:
            return
        propagator = self.filter.propagator
        probes = particles.take(spread_over(particles.weights, _PROBES))
        plan = propagator.plan(particles.time, stop.time)
        each = np.arange(_PROBES)
        generations = []
        paths = Ensemble.resumed(plan.stepper, plan.grid, probes, Noise(new_key(self.generator)), self.setup.run)
        try:
            for index in plan.grid.nearest(stop.instants).tolist():
                if 0 < index < plan.grid.steps:
                    paths.advance(index)
                    generations.append(Generation(paths.time, paths.state.copy(), each))
            paths.advance(plan.grid.steps)
        except (PathError, EventError):  # The history is only for plots.
            return
        self.between[stop.time] = Segment(generations, paths.state, stop.time, each)


def _unrepeated(particles: Particles, size: int, ancestors: Array) -> Particles:
    """For a fit: with copies as one path, and the paths of each ancestor in one of the two halves that check it."""
    _, distinct, counts = np.unique(column_codes(particles.state[:size]), return_index=True, return_counts=True)
    order = np.argsort(distinct)
    distinct = distinct[order]
    counts = counts[order]
    halves = [np.flatnonzero(ancestors[distinct] % 2 == side) for side in (0, 1)]
    columns = np.full((max(map(len, halves)), 2), distinct[0])
    weights = np.zeros((max(map(len, halves)), 2))
    for side, half in enumerate(halves):
        columns[: len(half), side] = distinct[half]
        weights[: len(half), side] = counts[half] / counts.sum()
    return Particles(particles.state[:, columns.ravel()], weights.ravel(), particles.time)
