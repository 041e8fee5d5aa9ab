"""dx = Ax dt + B dW"""

from api_schemas.models import LinearModel
from proxflow.models.scope import Scope
from proxflow.models.system import System


def build(model: LinearModel, scope: Scope) -> System:
    graph = scope.graph
    drift = [graph.total(x * entry for x, entry in zip(scope.states, row, strict=True)) for row in model.A]
    return System(scope.names, scope.states, drift, [[graph.wrap(entry) for entry in row] for row in model.B])
