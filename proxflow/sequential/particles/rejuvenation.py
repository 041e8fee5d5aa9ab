"""Rejuvenation: new, distinct paths for a cloud, where noise is too weak to separate the copies that resampling makes.

Three ways begin again from the initial law, and are exact. The fourth, regularisation, is an approximation.
"""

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
from proxflow.sequential.particles.initial_transform import InitialTransform
from proxflow.sequential.particles.regularised import RegularisedCloud, Regulariser
from proxflow.sequential.particles.state_kinds import continuous_states
from proxflow.sequential.particles.tempering import Draws, TemperedSampler, Trial
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading
from proxflow.sequential.timeline import Change, Stop, with_changes

Refit = Callable[[Particles], Logs]
"""Fits a guide to some paths."""
_MOST_REFITS = 16
_SETTLED = 0.6
"""The effective share that a refitted guide must keep for there to be no further one."""
_LOOKAHEAD_POWER = 0.4
"""The power of a guide that is to be divided out. From 1/2 on, the weights that do so would have no third moment."""


class Rejuvenation:
    """The four ways, for one job: `guided_start`, `resample_move`, `lookahead` and `regularised`."""

    def __init__(self, scenario: Scenario, propagator: Propagator, generator: np.random.Generator, run: Run) -> None:
        self._scenario = scenario
        self._propagator = propagator
        self._generator = generator
        self._run = run
        start = scenario.request.start_time
        self._start = start
        self._stepper = propagator.plan(start, start).stepper
        self.moved = continuous_states(scenario)
        """The states that rejuvenation may move."""
        system = scenario.system
        self.state_events = [event for event in system.rules.events if uses(event.conditions, system.states)]
        """The events that tell where a path has been."""

    @cached_property
    def initial(self) -> InitialTransform | None:
        return InitialTransform.of(self._scenario)

    def observed(self, particles: Particles) -> Array:
        """The states, and whether each event has happened."""
        return Tally(self._stepper, particles.state).observed

    def undecided(self, particles: Particles) -> list[str]:
        """The level events whose counts differ between paths that move and have weight."""
        tally = Tally(self._stepper, particles.state)
        events = self._scenario.system.rules.events
        counts = tally.counts[:, tally.moving & (particles.weights > 0)]
        differ = (counts != counts[:, :1]).any(axis=1)
        return list(dict.fromkeys(one.name for one, flag in zip(events, differ, strict=True) if flag and one.level))

    def guided_start(self, refit: Refit) -> tuple[Cloud, Logs]:
        """Draws new paths at the start time from the initial law times a guide, by tempering. Returns the guide too."""
        cloud, draws = self._prior()
        assert self.initial
        cloud, _, logs = self._tempered(
            cloud, draws, lambda some: (self.begun(some).state, 0.0), self.initial.groups, refit
        )
        return self.restarted(cloud).as_moved(), logs

    def resample_move(
        self, readings: Sequence[Reading], known: tuple[Cloud, Draws] | None = None
    ) -> tuple[Cloud, Draws]:
        """Resample-move (Gilks and Berzuini, 2001; Chopin, 2002), which moves the paths' starts and runs them again.

        It returns paths given these readings. `known` paths have taken in all but the last reading already.
        """
        assert self.initial
        new = 1 if known else len(readings)

        def evaluate(draws: Draws) -> Trial:
            logs = []
            for reading, state in self._through(self.begun(draws), readings):
                logs.append(reading.logs(state[: self._scenario.system.dimension]))
            return Trial(state, *(np.sum(part, axis=0) for part in np.split(np.array(logs), [len(logs) - new])))

        cloud, draws = known or self._prior()
        cloud, draws = TemperedSampler(evaluate, self.initial.groups, self._generator, self._run).temper(cloud, draws)
        return self.restarted(cloud.with_state(cloud.particles.state, readings[-1].time)).as_moved(), draws

    def lookahead(self, readings: Sequence[Reading]) -> Cloud:
        """A lookahead filter (Lin, Chen and Liu, 2013), whose starts are drawn with all these readings in view.

        It returns paths given the readings. The starts' guide is divided out at the end.
        """

        def refit(particles: Particles) -> Logs:
            probes = particles.take(spread_over(particles.weights, PROBES))
            after = [state for _, state in self._through(probes, readings)]
            guide = Guide(readings, self._stepper, probes.state, after, gradual=True)
            return lambda state: _LOOKAHEAD_POWER * guide.logs(state)

        cloud, logs = self.guided_start(refit)
        start_logs = logs(cloud.particles.state)
        for step in with_changes(self._scenario, readings):
            if np.isfinite(cloud.log):
                cloud = (
                    self._bridged(cloud, step)
                    if isinstance(step, Reading)
                    else cloud._replace(particles=self.advanced(cloud.particles, step))
                )
        return cloud.weighed(-start_logs[cloud.genealogy.first]).as_moved()

    def regularised(self, cloud: Cloud, refit: Refit | None = None) -> tuple[Cloud, Logs] | None:
        """Draws new paths from Gaussians fitted to these, times any guide. Returns None if none can be fitted."""
        if not self.moved:
            return None
        points = cloud.particles.state[self.moved]
        effective = min(cloud.genealogy.equivalent_size(cloud.weights, points), effective_size(cloud.weights))
        if np.ptp(cloud.weights):
            cloud, _ = cloud.resampled(self._generator)
        law = RegularisedCloud(self._regulariser, cloud.particles, effective, self._generator)
        if not law.components:
            return None
        cloud = self.restarted(cloud)
        draws = law.jittered(self._generator)
        logs: Logs = _flat
        cloud = cloud.with_state(law.place(draws)[0])
        if refit:
            cloud, _, logs = self._tempered(cloud, draws, law.place, law.groups, refit)
        if np.isfinite(cloud.log):
            cloud = cloud._replace(genealogy=cloud.genealogy.moved_to(self.observed(cloud.particles), cloud.weights))
        return cloud.as_moved(), logs

    def _through(self, particles: Particles, readings: Sequence[Reading]) -> Iterator[tuple[Reading, Array]]:
        """The paths' rows at each reading, with no heed to its values."""
        for step in with_changes(self._scenario, readings):
            particles = self.advanced(particles, step)
            if isinstance(step, Reading):
                yield step, particles.state

    def advanced(self, particles: Particles, step: Reading | Change | Stop) -> Particles:
        """Takes the paths to the step's time, and through it if it is a change."""
        if step.time > particles.time:
            particles = self._propagator.move(particles, self._propagator.plan(particles.time, step.time)).particles
        return self._propagator.changed(particles, step) if isinstance(step, Change) else particles

    def _bridged(self, cloud: Cloud, reading: Reading) -> Cloud:
        particles = cloud.particles
        if reading.time == particles.time:
            return cloud.weighed(np.fmax(reading.logs(particles.state[: self._scenario.system.dimension]), -np.inf))
        plan = self._propagator.plan_for_tails(particles.time, reading.time)
        bridge = Bridge(self._propagator, plan, reading, self._generator)
        guide = bridge.guide(particles)
        cloud = bridge.cross(cloud.weighed(guide(particles.state)), guide)
        return cloud.with_state(cloud.particles.state, reading.time)

    def _tempered(
        self,
        cloud: Cloud,
        draws: Draws,
        place: Callable[[Draws], tuple[Array, Array | float]],
        groups: Array,
        refit: Refit,
    ) -> tuple[Cloud, Draws, Logs]:
        """Tempers a guide in. One fitted to a wide cloud is blunt, so it is fitted again to the narrower one."""
        old: Logs = _flat
        for _ in range(_MOST_REFITS):
            new = refit(cloud.particles)
            state = cloud.particles.state
            if old is not _flat and (new is old or cloud.weighed(new(state) - old(state)).effective_share > _SETTLED):
                break

            def evaluate(draws: Draws, old: Logs = old, new: Logs = new) -> Trial:
                state, allowed = place(draws)
                before = old(state)
                return Trial(state, allowed + before, new(state) - before)

            cloud, draws = TemperedSampler(evaluate, groups, self._generator, self._run).temper(cloud, draws)
            old = new
            if not np.isfinite(cloud.log):
                break
        return cloud, draws, old

    def _prior(self) -> tuple[Cloud, Draws]:
        assert self.initial
        particles = self.begun(draws := self.initial.draw(self._scenario.ensemble, self._generator))
        return Cloud(particles, Genealogy.of(particles.weights, self._generator)), draws

    def begun(self, draws: Draws) -> Particles:
        """The paths of these draws, at the start time."""
        assert self.initial
        weights = np.full(len(draws.slots), 1 / len(draws.slots))
        return Particles(self._propagator.begun(self.initial.points(draws)), weights, self._start)

    def restarted(self, cloud: Cloud) -> Cloud:
        if not np.isfinite(cloud.log):
            return cloud
        return cloud._replace(genealogy=cloud.genealogy.restarted(self.observed(cloud.particles), cloud.weights))

    @cached_property
    def _regulariser(self) -> Regulariser:
        return Regulariser(self._scenario, self._stepper, self.moved)


def _flat(state: Array) -> Array:
    return np.zeros(state.shape[1])
