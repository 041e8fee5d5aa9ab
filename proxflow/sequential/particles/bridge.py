"""Takes paths to a sharp or surprising reading in stages, with resampling by a guide after each.

It is the bridge particle filter of Del Moral and Murray (2015). The paths follow the model itself, so their events
stay true of them, whatever walls and jumps it has.
"""

import numpy as np

from proxflow.common.arrays import Array, effective_size, spread_over
from proxflow.paths.particles import Particles
from proxflow.paths.planning.plan import Plan
from proxflow.sequential.particles.cloud import RESAMPLED, Cloud
from proxflow.sequential.particles.guide import PROBES, Guide, Logs
from proxflow.sequential.particles.steering import Steering
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading

_MOST_STAGES = 120
_LEAST_KEPT, _AMPLY_KEPT = 0.25, 0.5
"""Effective shares of the paths after a stage: under which it is shortened, and over which the next is longer."""
_FIRST_RATIO, _LEAST_RATIO, _MOST_RATIO = 0.25, 1 / 16, 0.95
"""Of the time that is left after a stage to that before it."""
_FEWEST_STEPS = 8
"""In the time that is left, so that noise reaches the states that it does not act on."""
_STEERED_SHARE = 1 / 64
"""Of the interval, and no more than a step, from which a last step may be steered."""


class Bridge:
    """Over the interval of a plan, which ends at the reading."""

    def __init__(self, propagator: Propagator, plan: Plan, reading: Reading, generator: np.random.Generator) -> None:
        self._propagator, self._plan, self._reading, self._generator = propagator, plan, reading, generator
        self._size, self._span = plan.stepper.system.dimension, float(np.ptp(plan.grid.edges[[0, -1]]))
        self._steering = Steering.of(plan.stepper.system, reading, generator)
        self._longest_steered = min(_STEERED_SHARE * self._span, plan.grid.sizes[-1])

    def guide(self, particles: Particles, left: float | None = None, gradual: bool = False) -> Logs:
        """For paths that are so long before the reading, or else at the start of the interval."""
        probes = particles.take(spread_over(particles.weights, PROBES))
        after = self._moved(probes, left or self._span, 0.0)
        return Guide([self._reading], self._plan.stepper, probes.state, [after.state], gradual).logs

    def cross(self, cloud: Cloud, guide: Logs) -> Cloud:
        """The cloud at the reading, and given it. It has been weighed by this guide."""
        left, ratio, logs = self._span, _FIRST_RATIO, guide(cloud.particles.state)
        for stage in range(_MOST_STAGES, 0, -1):
            if not left or not np.isfinite(cloud.log):
                break
            if cloud.share < RESAMPLED:
                cloud, parents = cloud.resampled(self._generator)
                logs = logs[parents]
            chosen = spread_over(cloud.weights, PROBES)
            probes = cloud.particles.take(chosen), logs[chosen], left
            if self._steering and self._can_steer(self._steering, *probes):
                moved, new_logs = self._steering.step(cloud.particles, left)
                return cloud._replace(particles=moved).weighed(new_logs - logs)
            later, guide, ratio = self._next_stage(*probes, ratio) if stage > 1 else (0.0, self._logs, ratio)
            moved = self._moved(cloud.particles, left, later)
            new_logs = guide(moved.state)
            cloud, logs, left = cloud._replace(particles=moved).weighed(new_logs - logs), new_logs, later
        return cloud

    def _can_steer(self, steering: Steering, probes: Particles, logs: Array, left: float) -> bool:
        if left > self._longest_steered:
            return False
        moved, new_logs = steering.step(probes, left)
        moved, _ = moved.weighed(new_logs - logs)
        return effective_size(moved.weights) > _AMPLY_KEPT * PROBES and steering.is_accurate(probes, moved, left)

    def _next_stage(self, probes: Particles, logs: Array, left: float, ratio: float) -> tuple[float, Logs, float]:
        """The time that is left after it, its guide, and the ratio to try next.

        Probes choose it. A stage that was judged by its own outcome would leave out the luckiest, and bias the rest.
        """

        def kept(moved: Particles, guide: Logs) -> float:
            return effective_size(moved.weighed(guide(moved.state) - logs)[0].weights) / PROBES

        if kept(self._moved(probes, left, 0.0), self._logs) > _LEAST_KEPT:
            return 0.0, self._logs, ratio
        while True:
            moved = self._moved(probes, left, ratio * left)
            share = kept(moved, guide := self.guide(moved, ratio * left))
            if share > _LEAST_KEPT or ratio > _MOST_RATIO:
                return ratio * left, guide, max(ratio**1.5, _LEAST_RATIO) if share > _AMPLY_KEPT else ratio
            ratio = ratio**0.6

    def _logs(self, state: Array) -> Array:
        return np.fmax(self._reading.logs(state[: self._size]), -np.inf)

    def _moved(self, particles: Particles, left: float, later: float) -> Particles:
        grid = self._plan.grid.stage(particles.time, left, later, left / _FEWEST_STEPS)
        return self._propagator.move(particles, self._plan, grid).particles
