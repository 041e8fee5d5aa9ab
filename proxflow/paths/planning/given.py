"""Checks a step that the request gives."""

import math
from dataclasses import replace

import numpy as np

from proxflow.paths.failures import PathError
from proxflow.paths.grid import Grid
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.bias import TOLERANCE, Bias
from proxflow.paths.planning.pilot import typical_rates
from proxflow.paths.stepper import Stepper

_PARTED = 5 * TOLERANCE
"""Two runs whose gap is this uncertain have parted, and show little."""
_UNRESOLVED = 5
"""Where two runs have parted, a step is too coarse at so many times its integrator's resolution."""
_LEAST_UNRESOLVED = 0.1
"""It must also pass this share of the equation's time scale."""


def measure_given(analysis: Analysis, stepper: Stepper, grid: Grid, most_rounds: float) -> Bias | None:
    """None if the pilot's paths fail."""
    # The finer run must see every feature in time, or both would miss it alike.
    factor = max(2, math.ceil(grid.largest_step / analysis.longest))
    pilot = replace(analysis.pilot(stepper), most_rounds=most_rounds)
    try:
        bias = pilot.measure(grid, analysis.times, factor)
        most = analysis.most_paths(factor * grid.steps * bias.last.effort.cost)
        if bias.lower_bound <= TOLERANCE < max(bias.likely, bias.measured) and most >= 2 * pilot.points.shape[1]:
            bias = replace(pilot, points=analysis.points(most)).measure(grid, analysis.times, factor)
    except PathError:
        return None
    return bias


def objection_to(grid: Grid, bias: Bias | None, analysis: Analysis) -> str | None:
    """Why the grid is too coarse, if it is."""
    if bias is None:
        return "a pilot run with it did not stay finite"
    if bias.measured > TOLERANCE:
        return describe(bias, analysis)
    stepper = bias.last.stepper
    if bias.upper_bound > _PARTED and stepper.substepping.steep_regions is None and not stepper.integrator.stiff:
        rate = typical_rates(bias.last).drift
        if grid.largest_step * rate > max(_UNRESOLVED * stepper.integrator.resolution, _LEAST_UNRESOLVED):
            return f"the equation changes paths on a time scale of {1 / rate:.3g}"
    return None


def describe(bias: Bias, analysis: Analysis) -> str:
    index = int(np.argmax(np.maximum(bias.estimate, bias.of_integrals)))
    size, name = max((bias.estimate[index], bias.names[index]), (bias.of_integrals[index], "the log density"))
    return f"it biases {name} by about {100 * size:.3g}% of the spread at t = {analysis.times[index]:.6g}"
