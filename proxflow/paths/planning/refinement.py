"""Refines a grid until the pilot is satisfied with it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array
from proxflow.paths.ensemble import PathError
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.planning.pilot import Bias, Pilot, fastest_rate

TOLERANCE = 0.01
"""Of the bias of a mean or a covariance, in units of the spread."""
_PATH_TOLERANCE = 1e-5
"""Of each path, when there is no noise and the integrator has a high order."""
_RESOLVED = 0.01
"""(step × fastest rate)^order, under which a step is fine even if the pilot cannot show it."""
_STIFF = 10 / _RESOLVED
_PATIENCE = 4096
"""An unstable step overflows in fewer steps than this. A path that fails later has another cause."""


@dataclass(frozen=True)
class Trial:
    grid: Grid
    bias: Bias


def shortfall(pilot: Pilot, trial: Trial, stretch: bool) -> float:
    """By what factor the steps should multiply, or 1 if the grid is fine.

    One `stretch` of a longer grid gets half the tolerance, but also the benefit of any doubt.
    """
    bias, stepper, tolerance = trial.bias, pilot.stepper, TOLERANCE / (1 + stretch)

    def coarseness() -> float:
        step = float(trial.grid.sizes[np.argmax(trial.grid.counts)])
        return step * fastest_rate(bias.last) / _RESOLVED ** (1 / stepper.order)

    integral = bias.of_integrals.max()
    if stepper.order > 2:
        error = max(bias.along_paths.max(), integral)
        # A drift with jumps has order 1, and chaos outruns any step: neither is chased for long.
        if error <= (_PATH_TOLERANCE if trial.grid.steps < 2048 else tolerance / 2):
            return 1
        if error > 0.05:
            return 1 if trial.grid.steps >= 2048 and coarseness() <= 0.02 else 4
        return max(1.5, (2 * error / _PATH_TOLERANCE) ** (1 / stepper.order))
    if max(bias.at_most.max(), integral) <= tolerance:
        return 1
    if max(bias.at_least.max(), integral) > tolerance / 2:
        return max(1.25, (max(bias.estimate.max(), integral) / (0.6 * tolerance)) ** (1 / stepper.order))
    # The pilot's own noise hides the answer. In chaos that lasts however small the step is.
    factor = 1 if stretch else coarseness()
    if factor > _STIFF and bias.at_most.max() < 5 * tolerance:
        return 1  # Stable far past the fastest rate, which is then that of a mode that has died out.
    if factor <= 1 and not stretch:
        factor = pilot.roughness(trial.grid) / _RESOLVED ** (1 / stepper.order)
    return 1 if factor <= 1 else max(min(factor, bias.at_most.max() / tolerance, 4), 1.25)


def refine(
    pilot: Pilot,
    grid_for: Callable[[float], Grid],
    times: Array,
    most_steps: float,
    share: float | None = None,
) -> Trial | None:
    """The first good grid among `grid_for(factor)` for growing factors, if one has few enough steps.

    One stretch of a longer grid has a `share` of steps, and goes past it only while its paths do not stay finite.
    """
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
        more = shortfall(pilot, trial, share is not None)
        if more == 1:
            return trial
        # Far from convergence the forecast is unreliable, so it is followed only so far.
        hopeless = trial.bias.estimate.max() < 0.5 and grid.steps * more > 4 * most_steps
        if hopeless or grid.steps * min(more, 16) > (share or np.inf):
            break
        factor *= min(more, 16)
    return None


def grade(pilot: Pilot, edges: Array, times: Array, forcing: Forcing, most_steps: float) -> Trial | None:
    """Gives each stretch of time its own step, for fast transients and outputs on many scales."""
    runs: list[Grid] = []
    local = Pilot(pilot.stepper, pilot.points, pilot.noise, pilot.run, whitens=False)
    low, end, step, room = edges[0], edges[-1], np.inf, most_steps
    length, share = min(times[times > low][0] - low, (end - low) / 64), max(1024, most_steps / 64)
    while low < end:
        high = end if low + 1.5 * length >= end else low + length
        inner, ends = (np.r_[marks[(marks > low) & (marks < high)], high] for marks in (edges, times))
        step = min(2 * step, (high - low) / 8, forcing.longest_step(low, high))
        shortest = length < 1e6 * np.spacing(abs(high)) or length < 1e-13 * (end - edges[0])
        divided = _dividing(np.r_[low, inner], step)
        trial = refine(local, divided, ends, room, room if shortest else share + len(inner))
        if trial is None:
            if shortest or room < share:
                return None
            length /= 8
            continue
        runs.append(trial.grid)
        local.move_on(trial.bias.last)
        low, step, room = high, trial.grid.largest_step, room - trial.grid.steps
        length = min(length * (4 if trial.grid.steps < share / 8 else 1), (end - edges[0]) / 8)
    joined = np.concatenate([*(run.edges[:-1] for run in runs), edges[-1:]])
    grid = Grid.of_counts(joined, np.concatenate([run.counts for run in runs]))
    return refine(pilot, grid.refined, times, most_steps)


def _dividing(edges: Array, step: float) -> Callable[[float], Grid]:
    return lambda factor: Grid.of_counts(edges, np.diff(edges) / step * factor)
