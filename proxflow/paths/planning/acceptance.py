"""Decides what a trial shows: that a grid is fine, by how much it falls short, or that more paths must tell."""

from typing import NamedTuple

import numpy as np

from proxflow.paths.grid import Grid
from proxflow.paths.local.step_size import TIME_SCALE_SHARE
from proxflow.paths.planning.bias import TOLERANCE, Bias
from proxflow.paths.planning.pilot import Pilot, typical_rates

AIM = 0.6 * TOLERANCE
"""What a finer grid is made for, so that it passes at the first try."""
MOST_GROWTH = 16
"""Far from convergence a forecast is unreliable, so it is followed only so far."""
_PATH_TOLERANCE = 1e-5
"""With no noise and a high order, each single path is held to this error."""
_PATIENT_STEPS = 2048
"""That holds on grids of fewer steps than this."""
_PARTED = 0.05
"""Paths that end further apart than this share of the spread may be chaotic."""
_CHAOS_RESOLUTION = 0.006
"""They are taken for chaotic once step × rate is under this."""
_NOISE_RESOLUTION = 0.01
"""Of step × the square of the noise's slope, which every integrator follows to first order only."""
_STIFF = 1000
"""A step that is stable this far past its resolution is so because the fastest mode has died out."""


class Trial(NamedTuple):
    """A grid, with the bias that a pilot found on it."""

    grid: Grid
    bias: Bias


def path_shortfall(trial: Trial, order: int, tolerance: float = TOLERANCE) -> float:
    """For an integrator of high order with no noise: by what factor the steps should multiply, or 1."""
    error = max(trial.bias.along_paths.max(), trial.bias.of_integrals.max())
    steps = trial.grid.steps
    # A drift with jumps has order 1, and chaos outruns any step: neither is chased for long.
    if error <= (_PATH_TOLERANCE if steps < _PATIENT_STEPS else tolerance / 2):
        return 1 if trial.bias.measured <= tolerance else 2
    if error > _PARTED:
        return 1 if steps >= _PATIENT_STEPS and _step_times_rate(trial) <= _CHAOS_RESOLUTION else 4
    return max(1.5, (2 * error / (_PATH_TOLERANCE if steps < _PATIENT_STEPS else tolerance / 2)) ** (1 / order))


def coarseness(pilot: Pilot, trial: Trial) -> float:
    """How many times too long the step is for the equation's own time scales.

    It is the only guide where two runs part whatever the step, as in chaos, and their gap is all noise.
    """
    stepper = pilot.stepper
    grid = trial.grid
    if stepper.integrator.exact_noise:
        return 0.0
    by_noise = _usual_step(grid) * typical_rates(trial.bias.last).noise / _NOISE_RESOLUTION
    found = max(_step_times_rate(trial) / stepper.integrator.resolution, by_noise)
    if found > _STIFF and trial.bias.upper_bound < 5 * TOLERANCE:
        return 0.0
    if found <= 1 and stepper.substepping.steep_regions is None:
        return max(found, pilot.roughness(grid) / stepper.integrator.resolution)
    return found


def _step_times_rate(trial: Trial) -> float:
    paths = trial.bias.last
    found = _usual_step(trial.grid) * typical_rates(paths).drift
    adaptive = paths.stepper.substepping.steep_regions is not None and not paths.stepper.integrator.stiff
    return min(found, TIME_SCALE_SHARE * trial.grid.fineness) if adaptive else found


def _usual_step(grid: Grid) -> float:
    return float(grid.sizes[np.argmax(grid.counts)])
