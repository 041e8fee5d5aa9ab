"""The front door: a request goes in, and a result comes out."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow import warming
from proxflow.common.parts import Entry, Parts, packed, unpacked
from proxflow.common.run import Progress, Run, Threads
from proxflow.densities import METHODS
from proxflow.errors import RequestError
from proxflow.inference import solve_fit
from proxflow.inference.problem import FitProblem
from proxflow.outputs.report import timings_of
from proxflow.paths.integrators import check_integrator
from proxflow.repeats import solve_forecast
from proxflow.repeats.targets import check_precision
from proxflow.requests.budget import check_budget
from proxflow.requests.mistakes import with_other_mistakes
from proxflow.requests.model import Model
from proxflow.requests.reading import RequestLike, read_request
from proxflow.requests.series import fitted_request, series_requests, within_series
from proxflow.result import Result
from proxflow.sequential.choice import check_filter


def propagate(
    request: RequestLike,
    *,
    progress: Progress | None = None,
    threads: Threads | None = None,
    limits: Limits | None = None,
    seconds: float | None = None,
) -> Result:
    """Solves a request in this process.

    `progress` is called with the share that is done, and an exception from it stops the run. `threads` is a
    number, or a function that is asked for one as the run goes on; it is all cores by default, and does not
    change the result. A fit ends its search early, so as to answer within `seconds`. Raises RequestError for a bad
    request, and SolveError if a good one cannot be solved.
    """
    return _solved(request, limits, Run(progress, threads, seconds or math.inf), None)


def resume(request: RequestLike, journal: bytes, solved: Sequence[bytes], limits: Limits, run: Run) -> Result:
    """For a service. It raises `Waiting` where the job has parts for others to solve. The request needs a seed.

    The first call has an empty journal. Each later one has the last `Waiting`'s, and what `solve_part` made of its
    parts, in their order. All must come from one release.
    """
    return _solved(request, limits, run, [*(unpacked(journal) if journal else ()), *map(unpacked, solved)])


def solve_part(
    request: RequestLike, part: bytes, limits: Limits, run: Run, seconds: Callable[[], float] | None = None
) -> bytes:
    """For a service, which may count the `seconds` in its own way. An error is the whole job's."""
    with run.active():
        found = unpacked(part).solve(_prepare(request, limits), run)
        return packed(Entry(found, (seconds or run.elapsed)()))


def _solved(request: RequestLike, limits: Limits | None, run: Run, journal: list[Entry] | None) -> Result:
    with run.active():
        job = _prepare(request, limits)
        if isinstance(job, Model) and job.request.method.type == "mixture" and run.idle_threads() > 0:
            warming.compile_ahead()
        parts = Parts(job, run, journal)
        solution = solve_fit(job, run, parts) if isinstance(job, FitProblem) else solve_forecast(job, parts, run)
        if parts.count:
            solution.diagnostics["parts"] = parts.count
            solution.timings = timings_of(run, solution.settings.method["type"])
        run.report(1.0)
        return Result(**vars(solution))


def validate(request: RequestLike, limits: Limits | None = None) -> None:
    """Raises RequestError for whatever can be seen to be wrong with a request without running it."""
    with Run().active():
        _prepare(request, limits)


@cache
def warm_up() -> None:
    """Loads every kernel, after compiling it if it is not in the cache yet. A second call does nothing."""
    for request in warming.small_jobs():
        propagate(request, threads=1)
    warming.load_callees()


def _prepare(request: RequestLike, limits: Limits | None) -> Model | FitProblem:
    limits = limits or Limits()
    request = read_request(request, limits, keeps_arrays=True).seeded()
    if request.fit is None:
        return _checked(request, limits, request.sensitivities or ())
    free = list(request.fit.parameters)
    series = []
    model = _checked(fitted_request(request), limits, free)
    for index, one in enumerate(series_requests(request, limits)):
        with within_series(request, index):
            series.append(_checked(one, limits, free))
    return FitProblem.of(request, model, series)


def _checked(request: Request, limits: Limits, free: Sequence[str] = ()) -> Model:
    try:
        scenario = (model := Model(request, limits, free)).given
    except RequestError as error:
        raise with_other_mistakes(error, request, limits) from None
    check_integrator(request.integrator, scenario.system)
    check_filter(model.generic(scenario))
    check_precision(scenario)
    check_budget(scenario, METHODS[request.method.type](scenario).copies)
    return model
