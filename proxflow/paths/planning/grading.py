"""Builds a graded grid, which gives each stretch of time its own step, for fast transients and outputs on
many scales.
"""

from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.paths.failures import BudgetError, PathError
from proxflow.paths.grid import Grid
from proxflow.paths.planning.acceptance import MOST_GROWTH, Trial, path_shortfall
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.bias import TOLERANCE, BiasMonitor
from proxflow.paths.planning.pilot import Pilot

PATIENCE = 4096
"""An unstable step overflows in fewer steps than this. A path that fails later has another cause."""
_STRETCH_TOLERANCE = TOLERANCE / 2
"""A stretch gets half the tolerance, but also the benefit of any doubt, since the whole grid is tried afterwards."""


def grade(analysis: Analysis, pilot: Pilot, most_steps: float) -> Grid | None:
    """None if that takes too many steps."""
    runs: list[Grid] = []
    breaks = analysis.breaks
    times = analysis.times
    pilot = replace(pilot, monitor=BiasMonitor(analysis.scenario, shape=False, only_moments=True))
    low = breaks[0]
    end = breaks[-1]
    step = np.inf
    room = most_steps
    length = min(times[times > low][0] - low, analysis.span / 64)
    share = max(1024, most_steps / 64)
    while low < end:
        high = end if low + 1.5 * length >= end else low + length
        inner, ends = (np.r_[marks[(marks > low) & (marks < high)], high] for marks in (breaks, times))
        step = min(2 * step, (high - low) / 8, analysis.forcing.longest_step(low, high))
        shortest = length < 1e6 * np.spacing(abs(high)) or length < 1e-13 * analysis.span
        marks = np.r_[low, inner]
        first = Grid.of_counts(marks, np.diff(marks) / step)
        trial = _refine(pilot, first, ends, room, room if shortest else share + len(inner))
        if trial is None:
            if shortest or room < share:
                return None
            length /= 8
            continue
        runs.append(trial.grid)
        pilot = pilot.following(trial.bias.last)
        low = high
        step = trial.grid.largest_step
        room = room - trial.grid.steps
        length = min(length * (4 if trial.grid.steps < share / 8 else 1), analysis.span / 8)
    joined = np.concatenate([*(run.edges[:-1] for run in runs), breaks[-1:]])
    return Grid.of_counts(joined, np.concatenate([run.counts for run in runs]))


def _refine(pilot: Pilot, grid: Grid, times: Array, most_steps: float, share: float) -> Trial | None:
    """The first good refinement of a stretch. It goes past its `share` only while its paths do not stay finite."""
    late_failures = 0
    while grid.steps <= most_steps:
        try:
            trial = Trial(grid, pilot.measure(grid, times))
        except BudgetError:
            return None
        except PathError as failure:
            late_failures += failure.index > PATIENCE
            if late_failures == 2 or failure.stalled:
                raise
            grid = replace(grid.refined(4), fineness=1.0)
            continue
        if (more := min(_shortfall(trial, pilot.stepper.order), MOST_GROWTH)) == 1:
            return trial
        if grid.steps * more > share:
            break
        grid = grid.refined(more)
    return None


def _shortfall(trial: Trial, order: int) -> float:
    if order > 2:
        return path_shortfall(trial, order, _STRETCH_TOLERANCE)
    if trial.bias.upper_bound <= _STRETCH_TOLERANCE or trial.bias.lower_bound <= _STRETCH_TOLERANCE / 2:
        return 1
    return max(1.25, (trial.bias.likely / (0.6 * _STRETCH_TOLERANCE)) ** (1 / order))
