"""dx = −∇(ψ + ρ∗φ) dt + √(2/β) dW"""

import math

from api_schemas.models import GradientModel
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import VARYING, uses
from proxflow.models.circular_field import build_circular_field
from proxflow.models.mean_field import MeanField, build_mean_field
from proxflow.models.scope import Scope
from proxflow.models.system import System, diagonal


def build(model: GradientModel, scope: Scope) -> System:
    potential = scope.read(model.potential, "model", "potential")
    interaction = scope.read(model.interaction or 0, "model", "interaction")
    drift = [-slope for slope in gradient(potential, scope.states)]
    field: MeanField | None = None
    if interaction.rank == VARYING:
        if uses([interaction], [scope.states[state] for state in scope.periods]):
            field = build_circular_field(interaction, scope.states, scope.periods)
        else:
            field = build_mean_field(interaction, scope.states)
        drift = [own - pull for own, pull in zip(drift, field.convolve(field.slopes), strict=True)]
    noise = diagonal([scope.graph.wrap(math.sqrt(2 / model.beta))] * len(drift))
    parts = {"potential": potential, "interaction": interaction}
    return System(scope.names, scope.states, drift, noise, field, parts=parts)
