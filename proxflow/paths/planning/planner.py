"""Makes the plan: the integrator, the grid, and what there is to say against them."""

from dataclasses import replace

import numpy as np

from api_schemas.result import Notice
from proxflow.kernels.jit import LANES
from proxflow.paths.failures import PathError
from proxflow.paths.grid import Grid
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.bias import TOLERANCE, Bias
from proxflow.paths.planning.diagnosis import explain, undefined_at_start
from proxflow.paths.planning.given import measure_given, objection_to
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.search import search
from proxflow.paths.planning.stiffness import check_span
from proxflow.paths.planning.time_poles import check_time_poles
from proxflow.requests.budget import check_work, most_steps

_CHECKED_POINTS = 512
"""Draws from the initial law on which the equation must be finite. A first pilot uses the same ones."""


def make_plan(analysis: Analysis) -> Plan:
    step = analysis.request.step
    if analysis.span == 0:
        return Plan(analysis.stepper(analysis.usual), Grid.at(analysis.breaks[0]), step or 0.0, None, analysis.forcing)
    points = analysis.points(_CHECKED_POINTS)
    if analysis.system.rules:  # The equation need not exist where a path is stopped or moved before its first step.
        paths = analysis.pilot(analysis.stepper(analysis.usual), _CHECKED_POINTS).start(analysis.even_grid(1))
        points = paths.points[:, paths.tally.moving]
    if points.size and not np.isfinite(coefficients := analysis.coefficients(points)).all():
        raise undefined_at_start(analysis.scenario, points, coefficients)
    if analysis.system.is_pure_jump:
        return _exact(analysis)
    collapsed_times = check_time_poles(analysis)
    return replace(_given(analysis, step) if step else _automatic(analysis), collapsed_times=collapsed_times)


def _exact(analysis: Analysis) -> Plan:
    """States that rest between events have no bias at any step, so the grid only sets the instants of the history."""
    step = analysis.request.step
    stepper = analysis.stepper(analysis.usual)
    grid = analysis.grid_of(step) if step else analysis.even_grid(1)
    check_work(analysis.scenario, grid.steps)
    bias = Bias.zero(len(analysis.times), analysis.pilot(stepper, LANES).start(grid))
    return Plan(stepper, grid, step or grid.largest_step, bias, analysis.forcing)


def _given(analysis: Analysis, step: float) -> Plan:
    stepper = analysis.stepper(analysis.usual)
    grid = analysis.grid_of(step)
    check_work(analysis.scenario, grid.steps)
    bias = measure_given(analysis, stepper, grid, most_steps(analysis.scenario) / grid.steps)
    warnings = []
    if reason := objection_to(grid, bias, analysis):
        message = f"The step {step:.6g} is too coarse: {reason}. Reduce `step`, or leave it out."
        warnings.append(Notice(code="coarse_step", message=message))
    return Plan(stepper, grid, step, bias, analysis.forcing, warnings)


def _automatic(analysis: Analysis) -> Plan:
    check_span(analysis)
    try:
        stepper, (grid, bias) = search(analysis)
    except PathError as failure:
        raise explain(failure, analysis.scenario, analysis.points(failure.count)) from None
    warnings = []
    if stepper.order > 2 and (parted := bias.along_paths > TOLERANCE).any():
        message = (
            f"From t = {analysis.times[np.argmax(parted)]:.6g} on, single paths change with the step "
            "however small it is, as in chaos. Rely on the statistics of a spread of paths, not on any one."
        )
        warnings.append(Notice(code="chaotic_paths", message=message))
    return Plan(stepper, grid, grid.largest_step, bias, analysis.forcing, warnings)
