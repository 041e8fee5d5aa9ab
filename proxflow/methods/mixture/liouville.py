"""With no noise, log ρ changes by −∫div f dt along each path, and nothing needs fitting."""

import numpy as np

from proxflow.arrays import Array
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import JUMPS, VARYING, Node, rewrite, walk
from proxflow.models.system import System
from proxflow.paths.forcing import switch_test


def with_volume(system: System) -> System:
    """The system with one more state, ∫div f dt."""
    return system.with_integral(system.graph.total(row[i] for i, row in enumerate(system.jacobian)))


def compresses_at_a_jump(system: System, points: Array, times: Array) -> bool:
    """Whether the flow through some surface changes speed abruptly, which div f does not show.

    It is judged near d×n `points`, one for each of n `times`. A jump along a surface does no harm.
    """
    jumps = [node for node in walk(system.drift, VARYING) if node.op in JUMPS and node.op != "equal"]
    return any(_crosses_unevenly(system, jump, points, times) for jump in jumps)


def _crosses_unevenly(system: System, jump: Node, points: Array, times: Array) -> bool:
    graph, level = system.graph, switch_test(jump)
    assert level is not None
    normal = gradient(level, system.states)
    sides = [
        rewrite(system.drift, lambda node, value=value: graph.wrap(value) if node is jump else node)  # type: ignore[misc]
        for value in (1, -1 if jump.op == "sign" else 0)
    ]
    leap = graph.total(n * (a - b) for n, a, b in zip(normal, *sides, strict=True))
    table = Table([*system.states, graph.time, graph.middle], [leap, level, *normal])
    scales = np.maximum(points.std(axis=1, keepdims=True), 1e-300) ** 2
    found = table(np.vstack([points, times, times]))
    typical = np.nanmax(np.abs(found[0]), initial=0)
    for _ in range(30):  # Newton's method moves each point onto the surface.
        points = points - found[1] * found[2:] * scales / (found[2:] ** 2 * scales).sum(axis=0)
        found = table(np.vstack([points, times, times]))
    return bool((np.abs(found[0]) > 1e-6 * typical).any())
