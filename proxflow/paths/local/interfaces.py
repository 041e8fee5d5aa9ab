"""A step across a surface on which the noise jumps.

Across such a surface a path is a skew Brownian motion (Harrison and Shepp, 1981). Once it has touched, which the
bridge between the ends of the step decides, it leaves to the other side with chance g_own/(g_own + g_other), at that
side's own amplitude. A side with no noise keeps it, exactly on the surface.
"""

from proxflow.expressions.graph import Node, substitute, switch_test
from proxflow.models.system import System
from proxflow.paths.integrators.base import Step
from proxflow.paths.local.quadratic_exponential import TINY, normal_cdf

_BEYOND = 1e-9
"""Steps past the surface at which the other side's noise is read, since it need not exist on this side."""


def touch_chance(before: Node, after: Node, variance: Node) -> Node:
    """exp(−2ab/v): the chance that a Brownian bridge of variance v, between distances a and b, reaches the level."""
    graph = before.graph
    return graph.apply("exp", -2 * graph.greatest(before * after, 0) / graph.greatest(variance, TINY))


def across_interface(system: System, switch: Node, states: list[Node], step: Step) -> list[Node]:
    """Corrects the `states` that a step reached with the noise of the side on which it began."""
    graph = system.graph
    level = switch_test(switch)
    assert level is not None
    normal = system.slopes_of(level)
    # A path that begins on the surface has the switch's own value there, and belongs to the side that has it too.
    above = graph.zero.at_most(switch) if switch.op == "sign" else 1 - switch
    row = system.noise_across(normal)
    side = 2 * above - 1
    here = graph.length(row)
    flipped = graph.symbol()
    there = graph.length(substitute(row, {switch: flipped}))
    shift = (level + side * _BEYOND * here * step.h**0.5) / graph.dot(normal.values(), normal.values())
    (there,) = system.at([there], [x - shift * normal.get(i, 0) for i, x in enumerate(system.states)], step.t)
    (there,) = substitute([there], {flipped: -side if switch.op == "sign" else above})
    # The drift acts first, and may itself carry the path across.
    (reached,) = system.at([level], states, step.t + step.h)
    kick = graph.dot(row, step.increments(system))
    start = reached - kick
    drifted_across = (side * start).below(0)
    side, own, other = (graph.where(drifted_across, *pair) for pair in ((-side, side), (there, here), (here, there)))
    end = start + kick * (own / here)
    chance = touch_chance(start, end, own * own * step.h) * own / (own + other)
    target = side * abs(end) * graph.where(normal_cdf(step.spares[1]).below(chance), -other / own, graph.one)
    move = graph.finite((target - reached) / (here * here))
    states = [x + move * graph.dot(noises, row) for x, noises in zip(states, system.diffusion, strict=True)]
    (rounding,) = system.at([level], states, step.t + step.h)
    shift = graph.where(abs(target).at_most(0), rounding / graph.dot(normal.values(), normal.values()), graph.zero)
    return [x - graph.finite(shift) * normal.get(i, 0) for i, x in enumerate(states)]
