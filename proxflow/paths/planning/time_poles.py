"""Finds out whether an equation that divides by zero at some time has a solution there, and beyond.

The steps stop a sliver short of such a pole. If there is a solution, a wider sliver gives nearly the same paths.
"""

from dataclasses import replace

import numpy as np

from proxflow.errors import DivergedError
from proxflow.kernels.jit import LANES
from proxflow.paths.failures import BudgetError, PathError
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.bias import TOLERANCE
from proxflow.paths.stepper import Stepper

_WIDER = 256
"""How many times as wide the second sliver is."""
_COLLAPSED = 0.1
"""A spread that changes by this share with the sliver is the sliver's own, and the law there has none."""


def check_time_poles(analysis: Analysis) -> list[float]:
    """Raises if a pole leaves the solution undefined. Returns the output times at which one pinches the law flat."""
    if not len(poles := analysis.forcing.poles):
        return []
    stepper = analysis.stepper("srk", adaptive=True)
    grid = analysis.even_grid(1)
    pilot = analysis.pilot(stepper, LANES)
    wider = Stepper(analysis.forcing.guarded(_WIDER), INTEGRATORS["srk"], np.zeros(0), stepper.substepping)
    one = pilot.start(grid, instants=64)
    other = replace(pilot, stepper=wider).start(grid)
    collapsed_times = []
    peak = one.points.std(axis=1)
    for time, stop in zip(analysis.times, grid.index_of(analysis.times), strict=True):
        try:
            one.advance(stop)
            other.advance(stop)
        except BudgetError:
            break
        except PathError as failure:
            if np.abs(poles - failure.time).min() > analysis.span / 1e6:
                break
            raise _undefined(analysis, failure.time, int(np.argmax(np.abs(failure.before[: len(peak)])))) from None
        gaps = np.abs(one.points - other.points).mean(axis=1)
        spreads = one.points.std(axis=1)
        passed = one.history()
        peak = np.sqrt(np.diagonal(passed.covariance, axis1=1, axis2=2).max(axis=0, initial=0) + peak**2 / 4)
        scales = np.where(peak > 1e-12 * (sizes := np.abs(passed.mean).max(axis=0, initial=0)), peak, sizes)
        if (gaps > TOLERANCE * scales).any():
            raise _undefined(analysis, time, int(np.argmax(gaps / (scales + 1e-300))))
        if ((spreads > 0) & (gaps > _COLLAPSED * spreads) & (spreads < TOLERANCE * scales)).any():
            collapsed_times.append(float(time))
    return collapsed_times


def _undefined(analysis: Analysis, time: float, state: int) -> DivergedError:
    poles = analysis.forcing.poles
    pole = poles[max(int(np.searchsorted(poles, time + analysis.span / 1e6)) - 1, 0)]
    remedy = "Start after that time" if pole == analysis.request.start_time else "End before that time"
    return DivergedError(
        f"The equation divides by zero at t = {pole:.6g}, and `{analysis.system.names[state]}` has no definite value "
        f"{'beyond it' if time > pole else 'there'}, wherever a path began. {remedy}, "
        "or guard the division with max() or where()."
    )
