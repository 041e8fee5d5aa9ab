"""A model's stationary law, by the first of several ways that applies."""

from proxflow.common.run import Run
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import SampledStart, simplified
from proxflow.requests.scenario import Scenario
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.autonomous import AutonomousModel
from proxflow.sequential.long_run.counts import count_law
from proxflow.sequential.long_run.density import as_mixture, fitted
from proxflow.sequential.long_run.linear import linear_law
from proxflow.sequential.long_run.quadrature import separate_laws
from proxflow.sequential.long_run.simulation import Search

_DRAWS_TO_FIT = 20_000
"""`stepwise` has few paths of its own, and needs a density that is fitted to these."""


def find_long_run(job: Scenario, run: Run, skips_density: bool) -> LongRun:
    """Raises SolveError if there is none. With `skips_density`, no output will need its density."""
    autonomous = AutonomousModel(job)
    request = job.request
    method = job.request.method.type
    if autonomous.law.near is None and (state := autonomous.conserved_state()) is not None:
        raise autonomous.undecided(state)
    draws = max(job.ensemble, _DRAWS_TO_FIT if method == "stepwise" else 0)
    found = (
        linear_law(autonomous)
        or separate_laws(autonomous)
        or count_law(autonomous)
        or Search(autonomous, run).law(draws)
    )
    if isinstance(start := simplified(found.start), SampledStart) and method == "stepwise":
        start = fitted(autonomous, start, run)
    is_shown = method == "mixture" and request.times[0] == request.start_time and not skips_density
    if isinstance(start, IndependentStart) and start.has_density and is_shown:
        found = found._replace(mixture=as_mixture(start, job))
    return found._replace(start=start)
