"""Carries out a plan, and makes another if the ensemble meets what the pilot's few paths did not."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from proxflow.common.run import Run
from proxflow.errors import DivergedError
from proxflow.models.system import System
from proxflow.paths.ensemble import PathError
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.planner import Planner
from proxflow.requests.budget import most_steps
from proxflow.requests.scenario import Scenario

_RETRIES = 2
Found = TypeVar("Found")


class Attempt(NamedTuple, Generic[Found]):
    found: Found
    overshot: bool
    """Whether a returned point lies under a root's zero, where almost no other path went."""
    heavy_tails: bool


def plan_and_follow(scenario: Scenario, system: System, run: Run, follow: Callable[[Plan], Attempt[Found]]) -> Found:
    try:
        attempt = _refining(scenario, Planner(scenario, system, run).plan(), follow)
        # However small the step, a path that lands beside a pole of the drift is thrown far.
        free = scenario.request.integrator is None and scenario.request.step is None
        if attempt.heavy_tails and free and scenario.system.has_poles:
            attempt = _refining(scenario, Planner(scenario, system, run, "tamed").plan(), follow)
    except PathError as failure:
        raise DivergedError(f"{failure.detail} {_remedy(scenario)}") from None
    return attempt.found


def _refining(scenario: Scenario, plan: Plan, follow: Callable[[Plan], Attempt[Found]]) -> Attempt[Found]:
    for _ in range(0 if scenario.request.step else _RETRIES):
        try:
            if not (attempt := follow(plan)).overshot:
                return attempt
        except PathError:
            pass
        if 4 * plan.grid.steps > most_steps(scenario):
            break
        plan = plan.refined(4)
    return follow(plan)


def _remedy(scenario: Scenario) -> str:
    domain = (
        "The solution may blow up there, or leave the domain of the drift: guard roots, logarithms and "
        "divisions with max() or where(), or use an earlier last time."
    )
    if scenario.system.negative_root is not None:
        domain += " A state under a root in the diffusion can step below zero: write max(x, 0) for it in the drift."
    if scenario.request.step:
        return f"Reduce `step` or leave it out, or set `integrator` to `tamed` or `implicit`. Otherwise: {domain}"
    return f"A smaller step did not help. {domain}"
