"""Gives a cloud new, distinct paths, where noise is too weak to part the copies that resampling makes."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.common.run import Run
from proxflow.paths.particles import Particles
from proxflow.paths.tally import Tally
from proxflow.requests.scenario import Scenario
from proxflow.sequential.particles.cloud import Cloud
from proxflow.sequential.particles.genealogy import Genealogy
from proxflow.sequential.particles.guide import Logs
from proxflow.sequential.particles.origins import Origins
from proxflow.sequential.particles.reach import continuous_states
from proxflow.sequential.particles.smoothed import Smoothed, Smoother
from proxflow.sequential.particles.tempering import Draws, Sampler, Trial
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading

Refit = Callable[[Particles], Logs]
_MOST_REFITS = 6
_SETTLED = 0.3
"""The effective share that a refitted guide must keep for there to be no further one."""


class Renewal:
    def __init__(self, scenario: Scenario, propagator: Propagator, generator: np.random.Generator, run: Run) -> None:
        self._scenario, self._propagator, self._generator, self._run = scenario, propagator, generator, run
        start = scenario.request.start_time
        self._start, self._stepper = start, propagator.plan(start, start).stepper
        self.moved = continuous_states(scenario)
        """The states that a renewal may move."""

    @cached_property
    def origins(self) -> Origins | None:
        return Origins.of(self._scenario)

    def observed(self, particles: Particles) -> Array:
        """The states, and whether each event has happened."""
        return Tally(self._stepper, particles.state).observed

    def undecided(self, particles: Particles) -> list[str]:
        """The level events whose counts differ between paths that move and have weight."""
        tally, events = Tally(self._stepper, particles.state), self._scenario.system.rules.events
        counts = tally.counts[:, tally.moving & (particles.weights > 0)]
        differ = (counts != counts[:, :1]).any(axis=1)
        return list(dict.fromkeys(one.name for one, flag in zip(events, differ, strict=True) if flag and one.level))

    def from_start(self, refit: Refit) -> tuple[Cloud, Logs]:
        """New paths at the start time, from the initial law times a guide. That is exact."""
        cloud, draws = self._prior()
        assert self.origins
        cloud, _, logs = self._guided(cloud, draws, lambda some: (self._begun(some), 0.0), self.origins.groups, refit)
        return self.restarted(cloud), logs

    def replayed(self, readings: Sequence[Reading], known: tuple[Cloud, Draws] | None = None) -> tuple[Cloud, Draws]:
        """Paths given these readings, by moving their starts and running them again (Chopin, 2002). That is exact.

        `known` paths have taken in all but the last reading already.
        """
        assert self.origins
        new = 1 if known else len(readings)

        def attempt(draws: Draws) -> Trial:
            particles, logs = Particles(self._begun(draws), cloud.weights, self._start), []
            for reading in readings:
                if reading.time > particles.time:
                    plan = self._propagator.plan(particles.time, reading.time)
                    particles = self._propagator.move(particles, plan).particles
                logs.append(reading.logs(particles.state[: self._scenario.system.dimension]))
            return Trial(
                particles.state, *(np.sum(part, axis=0) for part in np.split(np.array(logs), [len(logs) - new]))
            )

        cloud, draws = known or self._prior()
        cloud, draws = Sampler(attempt, self.origins.groups, self._generator, self._run).temper(cloud, draws)
        return self.restarted(cloud.with_state(cloud.particles.state, readings[-1].time)), draws

    def smoothed(self, cloud: Cloud, refit: Refit | None = None) -> tuple[Cloud, Logs] | None:
        """New paths from Gaussians fitted to these, times a guide if there is one. None if none can be fitted."""
        if not self.moved:
            return None
        points = cloud.particles.state[self.moved]
        worth = min(cloud.genealogy.worth(cloud.weights, points), effective_size(cloud.weights))
        if np.ptp(cloud.weights):
            cloud, _ = cloud.resampled(self._generator)
        law = Smoothed(self._smoother, cloud.particles, worth, self._generator)
        if not law.components:
            return None
        cloud, draws = self.restarted(cloud), law.jittered(self._generator)
        logs: Logs = _flat
        cloud = cloud.with_state(law.place(draws)[0])
        if refit:
            cloud, _, logs = self._guided(cloud, draws, law.place, law.groups, refit)
        if np.isfinite(cloud.log):
            cloud = cloud._replace(genealogy=cloud.genealogy.moved_to(self.observed(cloud.particles), cloud.weights))
        return cloud, logs

    def _guided(
        self,
        cloud: Cloud,
        draws: Draws,
        place: Callable[[Draws], tuple[Array, Array | float]],
        groups: Array,
        refit: Refit,
    ) -> tuple[Cloud, Draws, Logs]:
        """A guide that was fitted to a wide cloud is blunt, so it is fitted again to the narrower one."""
        old: Logs = _flat
        for _ in range(_MOST_REFITS):
            new, state = refit(cloud.particles), cloud.particles.state
            if old is not _flat and (new is old or cloud.weighed(new(state) - old(state)).share > _SETTLED):
                break

            def attempt(draws: Draws, old: Logs = old, new: Logs = new) -> Trial:
                state, allowed = place(draws)
                before = old(state)
                return Trial(state, allowed + before, new(state) - before)

            cloud, draws = Sampler(attempt, groups, self._generator, self._run).temper(cloud, draws)
            old = new
            if not np.isfinite(cloud.log):
                break
        return cloud, draws, old

    def _prior(self) -> tuple[Cloud, Draws]:
        assert self.origins
        weights = np.full(self._scenario.ensemble, 1 / self._scenario.ensemble)
        draws = self.origins.draw(len(weights), self._generator)
        return Cloud(Particles(self._begun(draws), weights, self._start), Genealogy.of(weights, self._generator)), draws

    def _begun(self, draws: Draws) -> Array:
        assert self.origins
        return self._propagator.begun(self.origins.points(draws))

    def restarted(self, cloud: Cloud) -> Cloud:
        if not np.isfinite(cloud.log):
            return cloud
        return cloud._replace(genealogy=cloud.genealogy.restarted(self.observed(cloud.particles), cloud.weights))

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self._scenario, self._stepper, self.moved)


def _flat(state: Array) -> Array:
    return np.zeros(state.shape[1])
