"""The equation as it looks beyond its walls to a Gaussian that is later folded back, or wrapped."""

from dataclasses import replace

from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import Node
from proxflow.models.system import System
from proxflow.paths.events.walls import folded, wrapped


def mirrored(system: System) -> System:
    rules, graph = system.rules, system.graph
    if not rules.mirrors and not rules.periods:
        return system
    inside, turned = folded(rules.mirrors, system.states, graph.time)
    # An image moves with its wall too.
    carried = [gradient(x, [graph.time])[0] for x in inside]
    for position, velocity in rules.partners.items():
        inside[velocity] *= 1 - 2 * turned[position]
        turned[velocity] = abs(turned[velocity] - turned[position])
    signs, inside = [1 - 2 * one for one in turned], wrapped(system, inside)
    drift = [
        sign * (f - wall)
        for sign, f, wall in zip(signs, system.at(system.drift, inside, graph.time), carried, strict=True)
    ]
    shared = [sum(not g.is_number(0) for g in column) > 1 for column in zip(*system.diffusion, strict=True)]

    def noise(row: list[Node], sign: Node) -> list[Node]:
        """The sign matters only for a noise that acts on other states too."""
        return [g * sign if both else g for g, both in zip(system.at(row, inside, graph.time), shared, strict=True)]

    return replace(system, drift=drift, diffusion=list(map(noise, system.diffusion, signs)))
