"""dq = p dt, dp = −(∇V(q) + γ∇U(p)) dt + √(2γ/β) dW"""

import math

from api_schemas.models import LangevinModel
from proxflow.errors import RequestError
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import uses
from proxflow.models.scope import Scope
from proxflow.models.system import Energy, System, diagonal


def build(model: LangevinModel, scope: Scope) -> System:
    graph = scope.graph
    count = len(model.positions)
    positions = scope.states[:count]
    velocities = scope.states[count:]
    potential = scope.read(model.potential, "model", "potential")
    drag = kinetic = graph.total(p * p for p in velocities) / 2
    if model.drag_potential is not None:
        drag = scope.read(model.drag_potential, "model", "drag_potential")
    if uses([potential], velocities):
        raise RequestError.at("Cannot depend on a velocity. Use the `sde` model for that.", "model", "potential")
    if uses([drag], positions):
        raise RequestError.at("Cannot depend on a position. Use the `sde` model for that.", "model", "drag_potential")
    slopes = zip(gradient(potential, positions), gradient(drag, velocities), strict=True)
    forces = [-(pull + model.friction * resistance) for pull, resistance in slopes]
    noise = diagonal([graph.zero] * count + [graph.wrap(math.sqrt(2 * model.friction / model.beta))] * count)
    parts = {"potential": potential, "drag_potential": drag}
    energy = Energy(potential + kinetic, graph.zero, model.beta)
    return System(scope.names, scope.states, velocities + forces, noise, scope.field, parts=parts, energy=energy)
