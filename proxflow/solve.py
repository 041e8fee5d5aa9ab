"""The front door: a request goes in, and a result comes out."""

import numpy as np

from api_schemas.limits import Limits
from proxflow.budget import HISTORY_INSTANTS, check_budget, most_steps
from proxflow.errors import DivergedError
from proxflow.methods import METHODS
from proxflow.methods.base import Method
from proxflow.paths.ensemble import Ensemble, PathError
from proxflow.paths.planner import Plan, Planner
from proxflow.paths.seeds import Stream, randomness
from proxflow.problem import read_problem
from proxflow.report import Report
from proxflow.requests import RequestLike, read_request
from proxflow.result import Result
from proxflow.run import Progress, Run, Threads

_RETRIES = 2


def propagate(
    request: RequestLike,
    *,
    progress: Progress | None = None,
    threads: Threads | None = None,
    limits: Limits | None = None,
) -> Result:
    """Solves a request in this process.

    `progress` is called with the share that is done, and an exception from it stops the run. `threads` is a
    number, or a function that is asked for one as the run goes on; it is all cores by default, and does not
    change the result. Raises RequestError for a bad request, and SolveError if a good one cannot be solved.
    """
    with Run(progress, threads).active() as run:
        method = _prepare(request, limits)
        try:
            result = _solve(method, Planner(method.problem, method.system(), run).plan(), run)
            if _was_thrown_by_a_pole(method, result):
                run.warnings.clear()
                result = _solve(method, Planner(method.problem, method.system(), run, "tamed").plan(), run)
        except PathError as failure:
            raise DivergedError(f"{failure.detail} {_remedy(method)}") from None
        run.report(1.0)
        return result


def validate(request: RequestLike, limits: Limits | None = None) -> None:
    """Raises RequestError for whatever can be seen to be wrong with a request without running it."""
    with Run().active():
        _prepare(request, limits)


def _prepare(request: RequestLike, limits: Limits | None) -> Method:
    problem = read_problem(read_request(request).seeded(), limits or Limits())
    method = METHODS[problem.request.method.type](problem)
    check_budget(problem, method.copies)
    return method


def _solve(method: Method, plan: Plan, run: Run) -> Result:
    """The ensemble reaches further into the tails than the pilot did, so an automatic step may prove too long."""
    warnings = dict(run.warnings)
    for _ in range(0 if method.problem.request.step else _RETRIES):
        try:
            result = _follow(method, plan, run)
            if not _returns_an_overshoot(method, result):
                return result
        except PathError:
            pass
        run.warnings = dict(warnings)
        if 4 * plan.grid.steps > most_steps(method.problem):
            break
        plan = plan.refined(4)
    return _follow(method, plan, run)


def _follow(method: Method, plan: Plan, run: Run) -> Result:
    problem, grid = method.problem, plan.grid
    with run.clock("paths"):
        generator, noise = randomness(problem, Stream.ENSEMBLE)
        points, weights = problem.start.ensemble(problem.ensemble, generator)
        paths = Ensemble(plan.stepper, grid, points, weights, noise, run, grid.instants(HISTORY_INSTANTS))
        paths.on_progress = lambda fraction: run.report(0.98 * fraction)
        del points
        report = Report(method, paths, plan, run)
    with run.clock("proximal"):
        method.begin(paths, plan, run)
        for output, stop in enumerate(grid.index_of(problem.request.times)):
            report.add(method.advance(output, int(stop)))
    return report.result()


def _returns_an_overshoot(method: Method, result: Result) -> bool:
    """Whether a returned point lies under a root's zero, where so few paths went that no warning says so."""
    system = method.problem.system
    if system.negative_root is None or any(warning.code == "negative_root" for warning in result.warnings):
        return False
    outside = system.program([system.negative_root])
    rows = zip(result.times, result.points, result.weights, strict=True)
    return any(outside(points.T, np.r_[time, time])[0] @ masses > 0 for time, points, masses in rows)


def _was_thrown_by_a_pole(method: Method, result: Result) -> bool:
    """However small the step, a path that lands beside a pole of the drift is thrown far, and spoils the moments."""
    heavy = any(warning.code == "heavy_tails" for warning in result.warnings)
    request = method.problem.request
    return heavy and request.integrator is None and request.step is None and method.problem.system.has_poles


def _remedy(method: Method) -> str:
    domain = (
        "The solution may blow up there, or leave the domain of the drift: guard roots, logarithms and "
        "divisions with max() or where(), or use an earlier last time."
    )
    if method.problem.system.negative_root is not None:
        domain += " A state under a root in the diffusion can step below zero: write max(x, 0) for it in the drift."
    if method.problem.request.step:
        return f"Reduce `step` or leave it out, or set `integrator` to `tamed` or `implicit`. Otherwise: {domain}"
    return f"A smaller step did not help. {domain}"
