"""dx = −∇(ψ + ρ∗φ) dt + √(2/β) dW"""

import math

from api_schemas.models import GradientModel
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import VARYING
from proxflow.models.interaction import check_even, convolved
from proxflow.models.scope import Scope
from proxflow.models.system import Energy, System, diagonal


def build(model: GradientModel, scope: Scope) -> System:
    potential = scope.read(model.potential, "model", "potential")
    interaction = pairs = scope.read(model.interaction or 0, "model", "interaction")
    drift = [-slope for slope in gradient(potential, scope.states)]
    if interaction.rank == VARYING:
        check_even(interaction, scope)
        pulls = convolved(interaction, gradient(interaction, scope.states), scope)
        drift = [own - pull for own, pull in zip(drift, pulls, strict=True)]
        pairs = convolved(interaction, [interaction], scope)[0] if scope.needs_energy else pairs
    noise = diagonal([scope.graph.wrap(math.sqrt(2 / model.beta))] * len(drift))
    parts = {"potential": potential, "interaction": interaction}
    energy = Energy(potential, pairs, model.beta) if scope.needs_energy else None
    return System(scope.names, scope.states, drift, noise, scope.field, parts=parts, energy=energy)
