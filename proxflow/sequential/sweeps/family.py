"""A linear model's likelihood at many values of its free parameters, with the request read only once.

Here alone they are symbols. That hides nothing from `kalman` if they set only coefficients that are the same at all
times. Whoever uses this compares it with `Runner.trial`, and asks that wherever this has no answer.
"""

from collections.abc import Mapping

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import RequestError
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import UNIFORM, Node, uses, walk
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import is_regular, square_root
from proxflow.laws.initial import GaussianStart
from proxflow.laws.transitions import transitions
from proxflow.models import BUILDERS
from proxflow.models.scope import Scope
from proxflow.models.sensor import Sensor
from proxflow.models.sensor_reader import read_sensor
from proxflow.requests.formulas import has_formulas
from proxflow.requests.model import Model
from proxflow.sequential.propagator import Propagator
from proxflow.sequential.setup import Setup
from proxflow.sequential.sweeps.base import DeclinedError, errors_of
from proxflow.sequential.sweeps.linear import LinearSweep, affine_parts
from proxflow.sequential.timeline import Timeline

_LEAST, _LARGEST = 1e-130, 1e130
"""Of a variance, and of any coefficient. Beyond them, the request's own checks decide."""


class LinearFamily:
    def __init__(self, model: Model, values: Mapping[str, float], run: Run) -> None:
        """`kalman` must take the model at these values. Raises DeclinedError if they set more than coefficients."""
        request, given = model.request, model.request.model
        if request.initial.type == "stationary" or given.events or given.inputs or has_formulas(request):
            raise DeclinedError
        self._free, (self._table, self._ends) = model.free, _coefficients(model, values)
        scenario, self._size = model.at(values), len(given.state_names)
        assert isinstance(scenario.start, GaussianStart)
        analysis, timeline = Propagator(scenario, Setup(run)).analysis, Timeline(scenario, detailed=False)
        self._law, self._run = Gaussians.of(scenario.start.law), run
        flow = LinearFlow(scenario.system, analysis.forcing, run, scenario.start.law, request.start_time)
        self._sweep = LinearSweep(scenario, analysis, flow, self._law, timeline.marks(timeline.end, 1), timeline.end)
        self._spans = np.ones(len(self._sweep.moves.flows))
        self._spans[self._sweep.moves.forms] = np.diff(self._sweep.edges)
        self._order = np.argsort(np.concatenate([one.times for one in scenario.sensors]), kind="stable")

    def logs(self, values: Mapping[str, float]) -> Array | None:
        """Of all the readings in order."""
        found, sweep = self._table(np.array([[values[name]] for name in self._free]))[:, 0], self._sweep
        if not np.abs(found).max() < _LARGEST:
            return None
        parts = (found[first:last] for first, last in self._ends)
        self._set_moves(next(parts), next(parts), next(parts))
        for index, span in enumerate(sweep.spans.values()):
            matrix, offsets, covariance = next(parts), next(parts), next(parts)
            if (root := _root(covariance.reshape(width := len(offsets), width))) is None:
                return None
            sweep.matrices[index, :width], sweep.offsets[span, :width] = matrix.reshape(width, -1), offsets
            sweep.readings.errors[index, :width, :width] = root
        return sweep.found.logs[self._order] if sweep.run_from(self._law) and sweep.is_finite() else None

    def _set_moves(self, matrix: Array, force: Array, amplitudes: Array) -> None:
        moves, amplitudes = self._sweep.moves, amplitudes.reshape(self._size, -1)
        noise = amplitudes @ amplitudes.T
        flows, integrals, added, _ = transitions(matrix.reshape(1, *noise.shape), noise[None], self._spans)
        moves.flows[:], moves.shifts[:] = flows, (integrals @ force)[moves.forms]
        moves.noises[:] = square_root(added) if np.isfinite(added.sum()) else np.nan


def _coefficients(model: Model, values: Mapping[str, float]) -> tuple[Table, list[tuple[int, int]]]:
    """Of the free parameters: the equation's matrix, force and amplitudes, and the like for each sensor."""
    request = model.request
    scope = Scope(request.model.state_names, request.model.parameters, model.given.limits)
    for name in model.free:
        scope.declare(name, symbol := scope.graph.symbol(UNIFORM))
        scope.free[symbol] = values[name]
    try:
        scope.define(request.model)
        system = BUILDERS[request.model.type](request.model, scope)
        sensors = [read_sensor(one, request.sensor_place(index), scope) for index, one in enumerate(request.sensors)]
    except RequestError:  # A parameter stands where a constant must.
        raise DeclinedError from None
    parts = [*affine_parts(system.drift, system.states), system.amplitudes]
    for sensor in sensors:
        parts += [*affine_parts(errors_of(sensor).function, sensor.states), _covariance(sensor)]
    nodes, known = [node for part in parts for node in part], {one for sensor in sensors for one in sensor.symbols}
    if any(one.resets for one in sensors) or uses(nodes, [*system.states, *(known - scope.free.keys())]):
        raise DeclinedError
    ends = np.cumsum([len(part) for part in parts]).tolist()
    # Their parts come last. As a constant, one that is not finite would be refused, even where a guard hides it.
    return Table(list(scope.free), [*nodes, *walk(nodes, UNIFORM)]), list(zip([0, *ends], ends, strict=False))


def _covariance(sensor: Sensor) -> list[Node]:
    errors, wrap = errors_of(sensor), sensor.states[0].graph.wrap
    return [errors.entries.get((i, j), wrap(float(entry))) for (i, j), entry in np.ndenumerate(errors.covariance)]


def _root(covariance: Array) -> Array | None:
    """None unless it is plainly a regular covariance."""
    variances = covariance.diagonal()
    if not variances.min() > _LEAST:
        return None
    if np.count_nonzero(covariance) == len(variances):
        return np.sqrt(covariance)
    return square_root(covariance) if np.array_equal(covariance, covariance.T) and is_regular(covariance) else None
