"""Jobs that run a forecast many times: in parts, to a stated precision, and for slopes by parameters."""

from proxflow.common.parts import Parts
from proxflow.common.run import Run
from proxflow.outputs.solution import Solution
from proxflow.repeats.pooling import may_be_cut, solve_in_parts
from proxflow.repeats.precision import Refiner
from proxflow.repeats.slopes import find_slopes
from proxflow.requests.model import Model
from proxflow.sequential.grid_method import solve_on_grid
from proxflow.sequential.runner import Runner


def solve_forecast(model: Model, parts: Parts, run: Run) -> Solution:
    """With or without observations. The plain law comes last, so that no journal has to hold it."""
    request = model.request
    if not request.precision and not request.sensitivities:
        return _plain_law(model, parts, run)
    with run.part(0.8 * bool(request.sensitivities) / (1 + bool(request.precision))):
        slopes = find_slopes(model, parts, run) if request.sensitivities else {}
    with run.part(0.9 * bool(request.precision)):
        if refiner := Refiner(model, parts, run) if request.precision else None:
            refiner.solve()
    with run.part(1.0):
        solution = _plain_law(model, parts, run)
    if refiner:
        refiner.put_into(solution)
    solution.sensitivities = slopes
    return solution


def _plain_law(model: Model, parts: Parts, run: Run) -> Solution:
    if model.request.method.type == "grid":
        return solve_on_grid(model, run)
    return solve_in_parts(model, parts, run) if may_be_cut(model.given) else Runner(model, run).solve()
