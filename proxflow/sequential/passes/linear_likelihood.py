"""A linear model's likelihood at many values of its free parameters, with the request read only once.

Here alone they are symbols. That hides nothing from `kalman` if they set only coefficients that are the same at all
times. Whoever uses this compares it with `Runner.trial`, and asks that wherever this has no answer.
"""

from collections.abc import Mapping
from itertools import accumulate, pairwise, starmap
from math import isfinite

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
from proxflow.paths.planning.analysis import Analysis
from proxflow.requests.formulas import has_formulas
from proxflow.requests.model import Model
from proxflow.sequential.passes.base import DeclinedError, errors_of, most_numbers
from proxflow.sequential.passes.linear import KalmanPass, affine_parts
from proxflow.sequential.timeline import Marks

_LEAST = 1e-130
_LARGEST = 1e130
"""The least variance, and the largest coefficient. Beyond them, the request's own checks decide."""


class LinearLikelihood:
    """The Kalman filter's log likelihood as a function of the free parameters, by the prediction error decomposition.

    That is log p(y₁ … yₙ) = Σ log N(yₖ; ŷₖ, Sₖ), with each reading's predicted mean and covariance (Schweppe, 1965).
    """

    def __init__(self, model: Model, values: Mapping[str, float], run: Run, sharers: int = 1) -> None:
        """`kalman` must take the model at these values. Raises DeclinedError if they set more than coefficients.

        So many series share the job's memory.
        """
        request = model.request
        if (
            request.initial.type == "stationary"
            or request.model.events
            or request.model.inputs
            or has_formulas(request)
        ):
            raise DeclinedError
        self._free = model.free
        self._table, self._parts = _coefficients(model, values)
        scenario = model.at(values)
        assert isinstance(scenario.start, GaussianStart)
        self._law = Gaussians.of(scenario.start.law)
        last = float(scenario.reading_times[-1])
        analysis = Analysis(scenario, scenario.system, run)
        flow = LinearFlow(scenario.system, analysis.forcing, run, scenario.start.law, request.start_time)
        marks = Marks(np.empty(0), np.empty(0, int), np.empty(0, bool))
        self._pass = KalmanPass(scenario, analysis, flow, self._law, marks, last, most_numbers(scenario) // sharers)
        self._spans = np.ones(len(self._pass.moves.flows))
        self._spans[self._pass.moves.forms] = np.diff(self._pass.edges)
        self._order = np.argsort(np.concatenate([one.times for one in scenario.sensors]), kind="stable")

    def logs(self, values: Mapping[str, float]) -> Array | None:
        """The log likelihood of each reading, in order. None leaves these values to the filter."""
        forward = self._pass
        found = self._table(np.array([[values[name]] for name in self._free]))[:, 0]
        if not found.dot(found) < _LARGEST**2:
            return None
        parts = map(found.__getitem__, self._parts)
        self._set_moves(next(parts), next(parts), next(parts))
        for index, span in enumerate(forward.spans.values()):
            matrix = next(parts)
            offsets = next(parts)
            covariance = next(parts)
            width = len(offsets)
            if (root := _root(covariance.reshape(width, width))) is None:
                return None
            forward.matrices[index, :width] = matrix.reshape(width, -1)
            forward.offsets[span, :width] = offsets
            forward.readings.errors[index, :width, :width] = root
        return forward.innovations.logs[self._order] if forward.run_from(self._law) and forward.is_finite() else None

    def _set_moves(self, matrix: Array, force: Array, amplitudes: Array) -> None:
        moves = self._pass.moves
        amplitudes = amplitudes.reshape(len(force), -1)
        noise = amplitudes.dot(amplitudes.T)[None]
        flows, integrals, added, _ = transitions(matrix.reshape(noise.shape), noise, self._spans)
        moves.flows[:] = flows
        moves.shifts[:] = (integrals @ force).take(moves.forms, axis=0)
        moves.noises[:] = square_root(added) if isfinite(added.sum()) else np.nan


def _coefficients(model: Model, values: Mapping[str, float]) -> tuple[Table, list[slice]]:
    """A table of the equation's matrix, force and amplitudes, and the like for each sensor, with the rows of each."""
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
    nodes = [node for part in parts for node in part]
    known = {one for sensor in sensors for one in sensor.symbols}
    if any(one.resets for one in sensors) or uses(nodes, [*system.states, *(known - scope.free.keys())]):
        raise DeclinedError
    rows = list(starmap(slice, pairwise(accumulate(map(len, parts), initial=0))))
    # Their parts come last. As a constant, one that is not finite would be refused, even where a guard hides it.
    return Table(list(scope.free), [*nodes, *walk(nodes, UNIFORM)]), rows


def _covariance(sensor: Sensor) -> list[Node]:
    errors = errors_of(sensor)
    wrap = sensor.states[0].graph.wrap
    return [errors.entries.get((i, j), wrap(float(entry))) for (i, j), entry in np.ndenumerate(errors.covariance)]


def _root(covariance: Array) -> Array | None:
    """Returns None unless it is plainly a regular covariance."""
    variances = covariance.diagonal()
    if not min(variances.tolist()) > _LEAST:
        return None
    if np.count_nonzero(covariance) == len(variances):
        return np.sqrt(covariance)
    return square_root(covariance) if np.array_equal(covariance, covariance.T) and is_regular(covariance) else None
