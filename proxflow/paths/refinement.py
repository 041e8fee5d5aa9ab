"""Refines a grid until the pilot is satisfied with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxflow.arrays import Array
from proxflow.paths.ensemble import PathError
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.pilot import Bias, Pilot, fastest_rate

TOLERANCE = 0.01
"""Of the bias of a mean or a covariance, in units of the spread."""
_PATH_TOLERANCE = 1e-5
"""Of each path, when there is no noise and the integrator has a high order."""
_RESOLVED = 0.01
"""A step times the fastest rate, under which a step is fine even if the pilot cannot show it."""
_PATIENCE = 4096
"""An unstable step overflows in fewer steps than this. A path that fails later has another cause."""


@dataclass(frozen=True)
class Trial:
    grid: Grid
    bias: Bias


def shortfall(pilot: Pilot, trial: Trial, tolerance: float) -> float:
    """By what factor the steps should multiply, or 1 if the grid is fine."""
    bias, stepper = trial.bias, pilot.stepper

    def coarseness() -> float:
        return float(trial.grid.sizes[np.argmax(trial.grid.counts)]) * fastest_rate(bias.last) / _RESOLVED

    integral = bias.of_integrals.max()
    if stepper.order > 2:
        error = max(bias.along_paths.max(), integral)
        # A drift with jumps has order 1, and chaos outruns any step: neither is chased for long.
        if error <= (_PATH_TOLERANCE if trial.grid.steps < 2048 else tolerance / 2):
            return 1
        if error > 0.05:
            return 1 if trial.grid.steps >= 2048 and coarseness() <= 0.3 else 4
        return max(1.5, (2 * error / _PATH_TOLERANCE) ** (1 / stepper.order))
    if max(bias.at_most.max(), integral) <= tolerance:
        return 1
    if max(bias.at_least.max(), integral) > tolerance / 2:
        return max(1.25, (max(bias.estimate.max(), integral) / (0.6 * tolerance)) ** (1 / stepper.order))
    # The pilot's own noise hides the answer. In chaos that lasts however small the step is.
    factor = coarseness()
    return 1 if factor <= 1 else max(min(factor, bias.at_most.max() / tolerance, 4), 1.25)


def refine(
    pilot: Pilot,
    grid_for: Callable[[float], Grid],
    times: Array,
    most_steps: float,
    tolerance: float = TOLERANCE,
) -> Trial | None:
    """The first good grid among `grid_for(factor)` for growing factors, if one has few enough steps."""
    factor, late_failures = 1.0, 0
    while (grid := grid_for(factor)).steps <= most_steps:
        try:
            trial = Trial(grid, pilot.measure(grid, times))
        except PathError as failure:
            late_failures += failure.index > _PATIENCE
            if late_failures == 2 or factor > 1e9:
                raise
            factor *= 4
            continue
        more = shortfall(pilot, trial, tolerance)
        if more == 1:
            return trial
        # Far from convergence the forecast is unreliable, so it is followed only so far.
        if trial.bias.estimate.max() < 0.5 and grid.steps * more > 4 * most_steps:
            break
        factor *= min(more, 16)
    return None


def grade(pilot: Pilot, edges: Array, times: Array, forcing: Forcing, most_steps: float) -> Trial | None:
    """Gives each stretch of time its own step, for fast transients and outputs on many scales."""
    start, span = edges[0], edges[-1] - edges[0]
    marks = start + span * 2.0 ** -np.arange(0.5, 40)
    marks = np.unique(np.r_[start, marks[marks - start > 1e4 * np.spacing(abs(start))], edges[-1]])
    local = Pilot(pilot.stepper, pilot.points, pilot.noise, pilot.run)
    runs: list[Grid] = []
    step = np.inf
    for low, high in zip(marks[:-1], marks[1:], strict=True):
        inner = np.r_[low, edges[(edges > low) & (edges < high)], high]
        step = min(4 * step, (high - low) / 8, forcing.longest_step(low, high))
        ends = np.r_[times[(times > low) & (times < high)], high]
        room = most_steps - sum(run.steps for run in runs)
        trial = refine(local, _dividing(inner, step), ends, room, TOLERANCE / 2)
        if trial is None:
            return None
        runs.append(trial.grid)
        step, local.points = trial.grid.largest_step, trial.bias.last.state.copy()
        local.peak = np.maximum(local.peak, np.abs(trial.bias.last.points).mean(axis=1))
        local.noise = local.noise._replace(
            key=local.noise.key ^ np.uint64(0x9E3779B97F4A7C15 * len(runs) % 2**64)
        )
    joined = np.concatenate([*(run.edges[:-1] for run in runs), edges[-1:]])
    grid = Grid.of_counts(joined, np.concatenate([run.counts for run in runs]))
    return refine(pilot, grid.refined, times, most_steps)


def _dividing(edges: Array, step: float) -> Callable[[float], Grid]:
    return lambda factor: Grid.of_counts(edges, np.diff(edges) / step * factor)
