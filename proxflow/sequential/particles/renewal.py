"""Gives a cloud new, distinct paths, where noise is too weak to part the copies that resampling makes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array, effective_size, spread_over
from proxflow.common.run import Run
from proxflow.expressions.graph import uses
from proxflow.paths.particles import Particles
from proxflow.paths.tally import Tally
from proxflow.requests.scenario import Scenario
from proxflow.sequential.particles.bridge import Bridge
from proxflow.sequential.particles.cloud import Cloud
from proxflow.sequential.particles.genealogy import Genealogy
from proxflow.sequential.particles.guide import PROBES, Guide, Logs
from proxflow.sequential.particles.origins import Origins
from proxflow.sequential.particles.reach import continuous_states
from proxflow.sequential.particles.regularised import Regularised, Regulariser
from proxflow.sequential.particles.tempering import Draws, Sampler, Trial
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading
from proxflow.sequential.timeline import Change, Stop, with_changes

Refit = Callable[[Particles], Logs]
_MOST_REFITS = 16
_SETTLED = 0.6
"""The effective share that a refitted guide must keep for there to be no further one."""
_FORESIGHT = 0.4
"""The power of a guide that is to be divided out. From 1/2 on, the weights that do so would have no third moment."""


class Renewal:
    def __init__(self, scenario: Scenario, propagator: Propagator, generator: np.random.Generator, run: Run) -> None:
        self._scenario, self._propagator, self._generator, self._run = scenario, propagator, generator, run
        start = scenario.request.start_time
        self._start, self._stepper = start, propagator.plan(start, start).stepper
        self.moved = continuous_states(scenario)
        """The states that a renewal may move."""
        system = scenario.system
        self.watchers = [event for event in system.rules.events if uses(event.conditions, system.states)]
        """The events that tell where a path has been."""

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
        cloud, _, logs = self._guided(
            cloud, draws, lambda some: (self.begun(some).state, 0.0), self.origins.groups, refit
        )
        return self.restarted(cloud).as_new(), logs

    def replayed(self, readings: Sequence[Reading], known: tuple[Cloud, Draws] | None = None) -> tuple[Cloud, Draws]:
        """Paths given these readings, by moving their starts and running them again (Chopin, 2002). That is exact.

        `known` paths have taken in all but the last reading already.
        """
        assert self.origins
        new = 1 if known else len(readings)

        def attempt(draws: Draws) -> Trial:
            logs = []
            for reading, state in self._through(self.begun(draws), readings):
                logs.append(reading.logs(state[: self._scenario.system.dimension]))
            return Trial(state, *(np.sum(part, axis=0) for part in np.split(np.array(logs), [len(logs) - new])))

        cloud, draws = known or self._prior()
        cloud, draws = Sampler(attempt, self.origins.groups, self._generator, self._run).temper(cloud, draws)
        return self.restarted(cloud.with_state(cloud.particles.state, readings[-1].time)).as_new(), draws

    def foreseen(self, readings: Sequence[Reading]) -> Cloud:
        """Paths given these readings, from starts that were drawn with all of them in view. That is exact.

        It is a lookahead filter (Lin, Chen and Liu, 2013). The starts' guide is divided out at the end.
        """

        def refit(particles: Particles) -> Logs:
            probes = particles.take(spread_over(particles.weights, PROBES))
            after = [state for _, state in self._through(probes, readings)]
            guide = Guide(readings, self._stepper, probes.state, after, gradual=True)
            return lambda state: _FORESIGHT * guide.logs(state)

        cloud, logs = self.from_start(refit)
        favours = logs(cloud.particles.state)
        for step in with_changes(self._scenario, readings):
            if np.isfinite(cloud.log):
                cloud = (
                    self._taken_to(cloud, step)
                    if isinstance(step, Reading)
                    else cloud._replace(particles=self.past(cloud.particles, step))
                )
        return cloud.weighed(-favours[cloud.genealogy.first]).as_new()

    def regularised(self, cloud: Cloud, refit: Refit | None = None) -> tuple[Cloud, Logs] | None:
        """New paths from Gaussians fitted to these, times a guide if there is one. None if none can be fitted."""
        if not self.moved:
            return None
        points = cloud.particles.state[self.moved]
        worth = min(cloud.genealogy.worth(cloud.weights, points), effective_size(cloud.weights))
        if np.ptp(cloud.weights):
            cloud, _ = cloud.resampled(self._generator)
        law = Regularised(self._regulariser, cloud.particles, worth, self._generator)
        if not law.components:
            return None
        cloud, draws = self.restarted(cloud), law.jittered(self._generator)
        logs: Logs = _flat
        cloud = cloud.with_state(law.place(draws)[0])
        if refit:
            cloud, _, logs = self._guided(cloud, draws, law.place, law.groups, refit)
        if np.isfinite(cloud.log):
            cloud = cloud._replace(genealogy=cloud.genealogy.moved_to(self.observed(cloud.particles), cloud.weights))
        return cloud.as_new(), logs

    def _through(self, particles: Particles, readings: Sequence[Reading]) -> Iterator[tuple[Reading, Array]]:
        """The paths' rows at each reading, with no heed to its values."""
        for step in with_changes(self._scenario, readings):
            particles = self.past(particles, step)
            if isinstance(step, Reading):
                yield step, particles.state

    def past(self, particles: Particles, step: Reading | Change | Stop) -> Particles:
        """The paths at its time, and after it if it is a change."""
        if step.time > particles.time:
            particles = self._propagator.move(particles, self._propagator.plan(particles.time, step.time)).particles
        return self._propagator.changed(particles, step) if isinstance(step, Change) else particles

    def _taken_to(self, cloud: Cloud, reading: Reading) -> Cloud:
        particles = cloud.particles
        if reading.time == particles.time:
            return cloud.weighed(np.fmax(reading.logs(particles.state[: self._scenario.system.dimension]), -np.inf))
        plan = self._propagator.plan_for_tails(particles.time, reading.time)
        bridge = Bridge(self._propagator, plan, reading, self._generator)
        guide = bridge.guide(particles)
        cloud = bridge.cross(cloud.weighed(guide(particles.state)), guide)
        return cloud.with_state(cloud.particles.state, reading.time)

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
        particles = self.begun(draws := self.origins.draw(self._scenario.ensemble, self._generator))
        return Cloud(particles, Genealogy.of(particles.weights, self._generator)), draws

    def begun(self, draws: Draws) -> Particles:
        assert self.origins
        weights = np.full(len(draws.slots), 1 / len(draws.slots))
        return Particles(self._propagator.begun(self.origins.points(draws)), weights, self._start)

    def restarted(self, cloud: Cloud) -> Cloud:
        if not np.isfinite(cloud.log):
            return cloud
        return cloud._replace(genealogy=cloud.genealogy.restarted(self.observed(cloud.particles), cloud.weights))

    @cached_property
    def _regulariser(self) -> Regulariser:
        return Regulariser(self._scenario, self._stepper, self.moved)


def _flat(state: Array) -> Array:
    return np.zeros(state.shape[1])
