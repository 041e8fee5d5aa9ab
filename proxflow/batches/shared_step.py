"""One step for all items of a batch with common noise. On other steps, one seed gives other paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from api_schemas.limits import Limits
from proxflow.common.run import Run
from proxflow.densities import METHODS
from proxflow.errors import ProxflowError
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.planner import make_plan
from proxflow.requests.budget import work_per_step
from proxflow.requests.reading import read_request
from proxflow.requests.scenario import read_scenario

_INTEGRATORS = ("euler", "heun", "srk")
"""Those that can run any item, by rising order."""
_MOST_STEPS = 8192
_MOST_STATES = 16
"""They bound the time that the pilots take, since a service runs them as it accepts the batch."""
_MOST_GROWTH = 8
"""Of an item's steps, for the sake of a grid that is even."""


def shared_step(requests: Sequence[dict[str, Any]], limits: Limits) -> dict[str, Any]:
    """The `step` and `integrator` that suit all of these, or nothing if they are best left to choose their own."""
    try:
        with Run(threads=1).active() as run:
            needs = [need for request in requests if (need := _need(request, limits, run))]
    except (ProxflowError, _UnsharedError):
        return {}
    if len(needs) < 2:
        return {}
    return {"step": min(step for step, _ in needs), "integrator": _INTEGRATORS[max(order for _, order in needs)]}


class _UnsharedError(Exception):
    """An item needs more than an even step."""


def _need(document: dict[str, Any], limits: Limits, run: Run) -> tuple[float, int] | None:
    """None if the item has no use for a shared step."""
    request = read_request(document, limits)
    if request.observations or request.method.type == "stepwise" or len(request.model.state_names) > _MOST_STATES:
        raise _UnsharedError
    # A pilot would need the estimates or the stationary law, which take too long to find here.
    if request.fit or request.initial.type == "stationary":
        raise _UnsharedError
    scenario = read_scenario(request, limits)
    if not scenario.system.noises or request.times[-1] == request.start_time:
        return None
    most = min(limits.max_work, _MOST_STEPS * work_per_step(scenario))
    scenario.limits = limits.model_copy(update={"max_work": most})
    plan = make_plan(analysis := Analysis(scenario, METHODS[request.method.type](scenario).system, run))
    grid = plan.grid
    name = plan.stepper.integrator.name
    step = float(np.min(grid.sizes[grid.counts > 1], initial=plan.step))
    is_adaptive = plan.stepper.substepping.steep_regions is not None and (
        grid.fineness < 1 or not analysis.has_steep_regions
    )
    if name not in _INTEGRATORS or is_adaptive or analysis.span / step > _MOST_GROWTH * grid.steps:
        raise _UnsharedError
    return step, _INTEGRATORS.index(name)
