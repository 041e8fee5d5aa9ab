"""A request's observations, as nodes and arrays."""

from dataclasses import dataclass

import numpy as np

from api_schemas.observations import Observations
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, uses
from proxflow.laws.covariances import as_matrix, checked
from proxflow.laws.gaussians import is_regular
from proxflow.models.scope import Scope

_FIELD = "observations"


@dataclass(frozen=True, eq=False)
class GaussianErrors:
    function: list[Node]
    covariance: Array
    periods: Array
    """Zero where an error does not wrap."""


@dataclass(frozen=True, eq=False)
class AnyErrors:
    symbols: list[Node]
    """For the entries of a row."""
    log_likelihood: Node


@dataclass(frozen=True, eq=False)
class Sensor:
    times: Array
    values: Array
    """A row for each time, with NaN for a gap."""
    labels: list[str]
    errors: GaussianErrors | AnyErrors


def read_sensor(given: Observations, scope: Scope) -> Sensor:
    values = np.array([row * (given.width // len(row)) for row in given.values], float)
    for row, column in np.argwhere(np.abs(values) > 1e140)[:1].tolist():
        raise RequestError.at("Must be smaller than 1e140. Use other units.", _FIELD, "values", row, column)
    errors = _any_errors(given, scope) if given.names else _gaussian_errors(given, scope)
    return Sensor(np.array(given.times), values, [str(one) for one in given.function or given.names or ()], errors)


def _gaussian_errors(given: Observations, scope: Scope) -> GaussianErrors:
    assert given.function and given.covariance is not None
    function = [scope.read(text, _FIELD, "function", index) for index, text in enumerate(given.function)]
    matrix = checked(
        as_matrix(given.covariance, given.width)[None], lambda detail, _: RequestError.at(detail, _FIELD, "covariance")
    )[0]
    if not is_regular(matrix) or not 1e-280 < np.diag(matrix).min() <= np.diag(matrix).max() < 1e280:
        detail = (
            "Must be positive definite, with variances from 1e-280 to 1e280. For an exact measurement, give a tiny one."
        )
        raise RequestError.at(detail, _FIELD, "covariance")
    periods = np.zeros(given.width)
    for index, text in enumerate(given.periods or ()):
        if text is not None:
            node = scope.read(text, _FIELD, "periods", index)
            if node.rank != CONSTANT or not 0 < node.value < np.inf:
                raise RequestError.at("Must be null, or a constant above zero.", _FIELD, "periods", index)
            periods[index] = node.value
    return GaussianErrors(function, matrix, periods)


def _any_errors(given: Observations, scope: Scope) -> AnyErrors:
    assert given.names and given.log_likelihood is not None
    for index, name in enumerate(given.names):
        if scope.knows(name):
            raise RequestError.at(f"'{name}' is already a name in the model. Choose another.", _FIELD, "names", index)
    symbols = scope.graph.symbols(given.width, UNIFORM)
    node = scope.read(
        given.log_likelihood, _FIELD, "log_likelihood", local=dict(zip(given.names, symbols, strict=True))
    )
    for index, symbol in enumerate(symbols):
        if not uses([node], [symbol]):
            raise RequestError.at(f"`log_likelihood` does not use '{given.names[index]}'.", _FIELD, "names", index)
    return AnyErrors(symbols, node)
