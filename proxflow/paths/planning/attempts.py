"""Carries out a plan, and mends it if the ensemble meets what the pilot's few paths did not."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from proxflow.common.run import Run
from proxflow.models.system import System
from proxflow.paths.failures import EventError, PathError
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.diagnosis import explain, explain_event
from proxflow.paths.planning.plan import Plan, draw_start
from proxflow.paths.planning.planner import make_plan
from proxflow.requests.budget import most_steps
from proxflow.requests.scenario import Scenario

_ATTEMPTS, _FINER = 3, 4
Found = TypeVar("Found")


def plan_and_follow(scenario: Scenario, system: System, run: Run, follow: Callable[[Plan], Found]) -> Found:
    try:
        return _attempt(Analysis(scenario, system, run), follow)
    except EventError as failure:
        raise explain_event(failure, scenario) from None


def _attempt(analysis: Analysis, follow: Callable[[Plan], Found]) -> Found:
    plan, left = make_plan(analysis), _ATTEMPTS
    while True:
        try:
            return follow(plan)
        except PathError as failure:
            left -= 1 + (plan.stepper.care.hazards is not None) * (left == _ATTEMPTS)
            if not left or (mended := _mended(plan, failure, analysis)) is None:
                raise explain(failure, analysis.scenario, draw_start(analysis.scenario)[0]) from None
            plan = mended


def _mended(plan: Plan, failure: PathError, analysis: Analysis) -> Plan | None:
    """First the paths in trouble set their own pace, which leaves the others as they were. Then all steps shrink."""
    if analysis.request.step or failure.stalled:
        return None
    if plan.stepper.care.hazards is None and not analysis.plain:
        paced = analysis.stepper(plan.stepper.integrator.name, paced=True)
        return replace(plan, stepper=paced, grid=replace(plan.grid, fineness=1.0))
    return plan.refined(_FINER) if _FINER * plan.grid.steps <= most_steps(analysis.scenario) else None
