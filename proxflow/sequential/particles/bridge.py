"""The bridge particle filter (Del Moral and Murray, 2015), which takes paths to a precise or surprising reading.

The interval is run in stages. With a guide gₖ(x) ≈ p(y | x at stage k), which is the likelihood itself at the end,

    w ← w gₖ(xₖ)/gₖ₋₁(xₖ₋₁)

and the paths may be resampled after each. They follow the model itself, so their events stay true of them, whatever
walls and jumps it has.
"""

import numpy as np

from proxflow.common.arrays import Array, effective_size, spread_over
from proxflow.paths.particles import Particles
from proxflow.paths.planning.plan import Plan
from proxflow.sequential.particles.cloud import RESAMPLING_SHARE, Cloud
from proxflow.sequential.particles.conditioned_step import ConditionedStep
from proxflow.sequential.particles.guide import PROBES, Guide, Logs
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.readings import Reading

_MOST_STAGES = 120
_LEAST_KEPT = 0.25
"""A stage is shortened if it keeps less than this effective share of the paths."""
_AMPLY_KEPT = 0.5
"""The next stage is longer if one keeps more than this."""
_FIRST_RATIO = 0.25
_LEAST_RATIO = 1 / 16
_MOST_RATIO = 0.95
"""A stage's ratio is the time that is left after it, over that before it."""
_FEWEST_STEPS = 8
"""The time that is left has at least so many steps, so that noise reaches the states that it does not act on."""
_LAST_STEP_SHARE = 1 / 64
"""A `ConditionedStep` may finish the bridge within this share of the interval, and within one step of the grid."""


class Bridge:
    """The stages over the interval of a plan, which ends at the reading."""

    def __init__(self, propagator: Propagator, plan: Plan, reading: Reading, generator: np.random.Generator) -> None:
        self._propagator = propagator
        self._plan = plan
        self._reading = reading
        self._generator = generator
        self._size = plan.stepper.system.dimension
        self._span = float(np.ptp(plan.grid.edges[[0, -1]]))
        self._last_step = ConditionedStep.of(plan.stepper.system, reading, generator)
        self._longest_last = min(_LAST_STEP_SHARE * self._span, plan.grid.sizes[-1])

    def guide(self, particles: Particles, left: float | None = None, gradual: bool = False) -> Logs:
        """Fits a guide for paths that are so long before the reading, or else at the start of the interval."""
        probes = particles.take(spread_over(particles.weights, PROBES))
        after = self._moved(probes, left or self._span, 0.0)
        return Guide([self._reading], self._plan.stepper, probes.state, [after.state], gradual).logs

    def cross(self, cloud: Cloud, guide: Logs) -> Cloud:
        """Takes a cloud that has been weighed by this guide to the reading, and conditions it on that."""
        left = self._span
        ratio = _FIRST_RATIO
        logs = guide(cloud.particles.state)
        for stage in range(_MOST_STAGES, 0, -1):
            if not left or not np.isfinite(cloud.log):
                break
            if cloud.effective_share < RESAMPLING_SHARE:
                cloud, parents = cloud.resampled(self._generator)
                logs = logs[parents]
            chosen = spread_over(cloud.weights, PROBES)
            probes = cloud.particles.take(chosen), logs[chosen], left
            if self._last_step and self._can_finish(self._last_step, *probes):
                moved, new_logs = self._last_step.step(cloud.particles, left)
                return cloud._replace(particles=moved).weighed(new_logs - logs)
            later, guide, ratio = self._next_stage(*probes, ratio) if stage > 1 else (0.0, self._logs, ratio)
            moved = self._moved(cloud.particles, left, later)
            new_logs = guide(moved.state)
            cloud = cloud._replace(particles=moved).weighed(new_logs - logs)
            logs = new_logs
            left = later
        return cloud

    def _can_finish(self, last_step: ConditionedStep, probes: Particles, logs: Array, left: float) -> bool:
        if left > self._longest_last:
            return False
        moved, new_logs = last_step.step(probes, left)
        moved, _ = moved.weighed(new_logs - logs)
        return effective_size(moved.weights) > _AMPLY_KEPT * PROBES and last_step.is_accurate(probes, moved, left)

    def _next_stage(self, probes: Particles, logs: Array, left: float, ratio: float) -> tuple[float, Logs, float]:
        """The time that is left after it, its guide, and the ratio to try next.

        Probes choose it. Choosing a stage by its own outcome would leave out large weights, and bias the rest.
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
