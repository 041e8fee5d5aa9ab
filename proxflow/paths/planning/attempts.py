"""Carries out a plan, and repairs it if the ensemble meets what the pilot's few paths did not."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from proxflow.paths.failures import EventError, PathError
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.diagnosis import explain, explain_event
from proxflow.paths.planning.plan import Plan, draw_start
from proxflow.paths.planning.planner import make_plan
from proxflow.requests.budget import most_steps

_ATTEMPTS = 3
"""Runs of the ensemble before a failure is final. One fewer if its paths take substeps already."""
_FINER = 4
"""The factor by which a repair refines the grid."""
Found = TypeVar("Found")


def follow_plan(analysis: Analysis, plan: Plan | None, follow: Callable[[Plan], Found]) -> Found:
    """With no plan, pilots make one."""
    try:
        return _attempt(analysis, plan or make_plan(analysis), follow)
    except EventError as failure:
        raise explain_event(failure, analysis.scenario) from None


def _attempt(analysis: Analysis, plan: Plan, follow: Callable[[Plan], Found]) -> Found:
    left = _ATTEMPTS
    while True:
        try:
            return follow(plan)
        except (PathError, EventError) as failure:
            if not plan.spares_weightless and _may_be_weightless(failure, analysis):
                plan = replace(plan, spares_weightless=True)
                continue
            if isinstance(failure, EventError):
                raise
            left -= 1 + (plan.stepper.substepping.steep_regions is not None) * (left == _ATTEMPTS)
            if not left or (repaired := _repaired(plan, failure, analysis)) is None:
                raise explain(failure, analysis.scenario, draw_start(analysis.scenario)[0]) from None
            plan = repaired


def _may_be_weightless(failure: PathError | EventError, analysis: Analysis) -> bool:
    """A filter has its own way to leave those out."""
    if analysis.scenario.sensors:
        return False
    weights = draw_start(analysis.scenario)[1]
    return not (weights[failure.paths] if isinstance(failure, PathError) else weights).all()


def _repaired(plan: Plan, failure: PathError, analysis: Analysis) -> Plan | None:
    """First the paths in trouble take substeps, which leaves the others as they were. Then all steps shrink."""
    if analysis.request.step or failure.stalled:
        return None
    if plan.stepper.substepping.steep_regions is None and not analysis.plain:
        adaptive = analysis.stepper(plan.stepper.integrator.name, adaptive=True)
        return replace(plan, stepper=adaptive, grid=replace(plan.grid, fineness=1.0))
    return plan.refined(_FINER) if _FINER * plan.grid.steps <= most_steps(analysis.scenario) else None
