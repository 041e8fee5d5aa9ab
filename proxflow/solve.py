"""The front door: a request goes in, and a result comes out."""

from functools import cache, partial

from api_schemas.limits import Limits
from proxflow.common.run import Progress, Run, Threads
from proxflow.densities import METHODS
from proxflow.densities.method import Method, Simulation
from proxflow.errors import RequestError
from proxflow.filtering import run_filter
from proxflow.outputs.report import Report
from proxflow.outputs.solution import Solution
from proxflow.paths.integrators import check_integrator
from proxflow.paths.planning.attempts import plan_and_follow
from proxflow.paths.planning.plan import Plan
from proxflow.requests.budget import check_budget
from proxflow.requests.mistakes import with_other_mistakes
from proxflow.requests.reading import RequestLike, read_request
from proxflow.requests.scenario import Scenario, read_scenario
from proxflow.result import Result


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
        scenario, method = _prepare(request, limits)
        if scenario.sensor:
            solution = run_filter(scenario, run)
        else:
            solution = plan_and_follow(scenario, method.system, run, partial(_follow, scenario, method, run))
        run.report(1.0)
        return Result(**vars(solution))


def validate(request: RequestLike, limits: Limits | None = None) -> None:
    """Raises RequestError for whatever can be seen to be wrong with a request without running it."""
    with Run().active():
        _prepare(request, limits)


@cache
def warm_up() -> None:
    """Loads every kernel, after compiling it if it is not in the cache yet. A second call does nothing."""
    model = {"type": "gradient", "states": ["x", "y"], "potential": "x^4 + y^2", "beta": 1}
    request = {"model": model, "initial": {"mean": [1, 0], "covariance": 1}, "times": [0.2], "seed": 0}
    propagate(request | {"ensemble": 2000}, threads=1)
    brief = {"times": [0.002], "ensemble": 256, "method": {"type": "mixture", "tolerance": 1e-9}}
    propagate(request | brief, threads=1)  # It misses the tolerance, and so is projected.
    crowd = {"model": model | {"interaction": "x^2"}, "method": "stepwise", "particles": 128, "step": 0.1}
    propagate(request | crowd, threads=1)
    seen = {"times": [0.2], "values": [1], "function": "x", "covariance": 0.01}
    propagate(request | {"observations": seen, "method": "samples", "ensemble": 1000, "step": 0.1}, threads=1)


def _prepare(request: RequestLike, limits: Limits | None) -> tuple[Scenario, Method]:
    limits = limits or Limits()
    request = read_request(request, limits).seeded()
    try:
        scenario = read_scenario(request, limits)
    except RequestError as error:
        raise with_other_mistakes(error, request, limits) from None
    check_integrator(scenario.request.integrator, scenario.system)
    method = METHODS[scenario.request.method.type](scenario)
    check_budget(scenario, method.copies)
    return scenario, method


def _follow(scenario: Scenario, method: Method, run: Run, plan: Plan) -> Solution:
    simulation = Simulation(scenario, plan, plan.launch(scenario, run), run)
    report = Report(simulation)
    with run.clock("proximal"):
        follower = method.follow(simulation)
        for output, stop in enumerate(plan.stops(scenario)):
            follower.move(stop)
            report.add(follower.density(output))
    return report.solution(follower.account())
