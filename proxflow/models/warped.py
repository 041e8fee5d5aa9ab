"""An equation in the logarithm of a state's distance from an edge, or in its log odds between two, by Itô's rule.

y = ψ(x),  dy = (ψ′f + ψ″g²/2) dt + ψ′g dW
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import CONSTANT, VARYING, Node, degree, substitute, walk
from proxflow.laws.charts import Warp
from proxflow.models.edges import Edge
from proxflow.models.system import System


def warp_of(edges: Sequence[Edge], centre: Array) -> Warp:
    """Between the edges of single states that are nearest to a point."""
    bounds = Warp.none(len(centre)).bounds
    for plane in (edge.plane for edge in edges if len(edge.plane.states) == 1):
        if plane.distances(centre[:, None])[0] > 0:
            ends = bounds[plane.states[0]]
            level = plane.level * plane.weights[0] + 0.0
            ends[:] = (max(ends[0], level), ends[1]) if plane.weights[0] > 0 else (ends[0], min(ends[1], level))
    return Warp(bounds)


def warped(system: System, warp: Warp) -> System:
    for state in warp.states:
        system = _with_warped(system, state, *warp.bounds[state].tolist())
    return system


def plain_states(states: list[Node], warp: Warp) -> list[Node]:
    """From the warped ones."""
    plain = list(states)
    for state in warp.states:
        end, distance = next(iter(_ends(states[state], *warp.bounds[state].tolist())[1].items()))
        plain[state] = end + distance
    return plain


def _ends(y: Node, lower: float, upper: float) -> tuple[list[Node], dict[float, Node], float]:
    """The gap to each finite end in units of the width, x less each such end, and the width."""
    rising = y.graph.apply("exp", y)
    falling = y.graph.apply("exp", -y)
    if np.isfinite(width := upper - lower):
        gaps = [1 / (1 + falling), 1 / (1 + rising)]
        return gaps, {lower: width * gaps[0], upper: -width * gaps[1]}, width
    return ([rising], {lower: rising}, 1.0) if np.isfinite(lower) else ([falling], {upper: -falling}, 1.0)


def _with_warped(system: System, state: int, lower: float, upper: float) -> System:
    graph = system.graph
    x = system.states[state]
    y = system.graph.symbol()
    noises = system.noises
    gaps, distances, width = _ends(y, lower, upper)
    bend = gaps[0] - gaps[1] if len(gaps) > 1 else graph.wrap(-1 if np.isfinite(lower) else 1)
    nodes = _in_gaps([*system.drift, *system.amplitudes], x, distances, set(gaps))
    drift = nodes[: len(system.drift)]
    rest = nodes[len(system.drift) :]
    diffusion = [rest[row * noises : (row + 1) * noises] for row in range(len(drift))]
    own = [drift[state], *diffusion[state]]
    for gap in gaps:
        own = _over(own, gap)
    push, *diffusion[state] = (node / width for node in own)
    drift[state] = push + 0.5 * bend * graph.dot(diffusion[state], diffusion[state])
    states = [y if one is x else one for one in system.states]
    return replace(system, states=states, drift=drift, diffusion=diffusion, negative_root=None, parts={}, energy=None)


def _in_gaps(roots: list[Node], x: Node, distances: dict[float, Node], gaps: set[Node]) -> list[Node]:
    """Without x. What vanishes at an end becomes a multiple of the gap, so that it can cancel, and guards go."""
    graph = x.graph
    first, distance = next(iter(distances.items()))
    new = {x: first + distance}
    positive = set(gaps)
    for node in walk(roots, VARYING):
        if any(arg in new for arg in node.args):
            new[node] = _unguarded(graph.apply(node.op, *[new.get(arg, arg) for arg in node.args]), positive)
            if node.op == "add" and degree([node], [x]) == 1 and (slope := gradient(node, [x])[0]).rank == CONSTANT:
                for end, distance in distances.items():
                    (value,) = substitute([node], {x: graph.wrap(end)})
                    if value.rank == CONSTANT and abs(value.value) <= 1e-14 * abs(slope.value * end):
                        new[node] = _unguarded(slope * distance, positive)
    return [new.get(root, root) for root in roots]


def _unguarded(node: Node, positive: set[Node]) -> Node:
    """Settles max(u, 0), |u| and u > 0 where u is known to be `positive`, and adds to what is known."""
    known = [arg in positive or (arg.rank == CONSTANT and arg.value > 0) for arg in node.args]
    if node.op in ("multiply", "divide", "sqrt") and all(known):
        positive.add(node)
    others = [arg for arg in node.args if not arg.is_number(0)]
    if len(others) != 1 or others[0] not in positive:
        return node
    if node.op in ("less", "less_equal"):
        return node.graph.wrap(others[0] is node.args[1])
    return others[0] if node.op in ("max", "abs") else node


def _over(roots: list[Node], gap: Node) -> list[Node]:
    """Divided by the gap, which cancels wherever it is a factor."""
    found = {gap: gap.graph.one}
    for node in walk(roots, VARYING):
        cancelled = [arg in found for arg in node.args]
        if node is gap or not any(cancelled):
            continue
        if node.op == "add":
            found[node] = gap.graph.total(found.get(arg) or arg / gap for arg in node.args)
        elif node.op == "multiply":
            one, other = node.args if cancelled[0] else node.args[::-1]
            found[node] = found[one] * other
        elif node.op == "divide" and cancelled[0]:
            found[node] = found[node.args[0]] / node.args[1]
    return [found.get(root) or root / gap for root in roots]
