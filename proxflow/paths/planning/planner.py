"""Makes the plan: the integrator, the grid, and what there is to say against them."""

from dataclasses import replace

import numpy as np

from api_schemas.result import Notice
from proxflow.kernels.jit import LANES
from proxflow.paths.failures import PathError
from proxflow.paths.grid import Grid
from proxflow.paths.planning.bias import TOLERANCE, Bias
from proxflow.paths.planning.diagnosis import explain, undefined_at_start
from proxflow.paths.planning.given import measure_given, objection_to
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.search import search
from proxflow.paths.planning.time_poles import check_time_poles
from proxflow.paths.planning.workshop import Workshop
from proxflow.requests.budget import check_work, most_steps

_CHECKED_POINTS = 512


def make_plan(shop: Workshop) -> Plan:
    step = shop.request.step
    if shop.span == 0:
        return Plan(shop.stepper(shop.usual), Grid.at(shop.breaks[0]), step or 0.0, None, shop.forcing)
    points = shop.points(_CHECKED_POINTS)
    if shop.system.rules:  # The equation need not exist where a path is stopped or moved before its first step.
        paths = shop.pilot(shop.stepper(shop.usual), _CHECKED_POINTS).start(shop.even_grid(1))
        points = paths.points[:, paths.tally.moving]
    if points.size and not np.isfinite(coefficients := shop.coefficients(points)).all():
        raise undefined_at_start(shop.scenario, points, coefficients)
    if shop.system.rests:
        return _exact(shop)
    pinched = check_time_poles(shop)
    return replace(_given(shop, step) if step else _automatic(shop), pinched=pinched)


def _exact(shop: Workshop) -> Plan:
    """States that rest between events have no bias at any step, so the grid only sets the instants of the history."""
    step, stepper = shop.request.step, shop.stepper(shop.usual)
    grid = shop.grid_of(step) if step else shop.even_grid(1)
    check_work(shop.scenario, grid.steps)
    bias = Bias.zero(len(shop.times), shop.pilot(stepper, LANES).start(grid))
    return Plan(stepper, grid, step or grid.largest_step, bias, shop.forcing)


def _given(shop: Workshop, step: float) -> Plan:
    stepper, grid = shop.stepper(shop.usual), shop.grid_of(step)
    check_work(shop.scenario, grid.steps)
    bias, warnings = measure_given(shop, stepper, grid, most_steps(shop.scenario) / grid.steps), []
    if reason := objection_to(grid, bias, shop):
        message = f"The step {step:.6g} is too coarse: {reason}. Reduce `step`, or leave it out."
        warnings.append(Notice(code="coarse_step", message=message))
    return Plan(stepper, grid, step, bias, shop.forcing, warnings)


def _automatic(shop: Workshop) -> Plan:
    try:
        stepper, (grid, bias) = search(shop)
    except PathError as failure:
        raise explain(failure, shop.scenario, shop.points(failure.count)) from None
    warnings = []
    if stepper.order > 2 and (parted := bias.along_paths > TOLERANCE).any():
        message = (
            f"From t = {shop.times[np.argmax(parted)]:.6g} on, single paths change with the step "
            "however small it is, as in chaos. Rely on the statistics of a spread of paths, not on any one."
        )
        warnings.append(Notice(code="chaotic_paths", message=message))
    return Plan(stepper, grid, grid.largest_step, bias, shop.forcing, warnings)
