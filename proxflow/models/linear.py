"""dx = Ax dt + B dW"""

import numpy as np

from api_schemas.models import LinearModel
from proxflow.common.arrays import Array
from proxflow.laws.covariances import mixing_matrix
from proxflow.models.scope import Scope
from proxflow.models.system import System


def build(model: LinearModel, scope: Scope) -> System:
    graph = scope.graph
    drift = [graph.total(x * entry for x, entry in zip(scope.states, row, strict=True)) for row in model.A]
    noise = [[graph.wrap(entry) for entry in row] for row in amplitude_of(model).tolist()]
    return System(scope.names, scope.states, drift, noise, scope.field)


def amplitude_of(model: LinearModel) -> Array:
    """Of independent noises."""
    return np.array(model.B) @ mixing_matrix(model.correlation) if model.correlation else np.array(model.B)
