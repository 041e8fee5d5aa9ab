"""Finds surfaces in the state on which expressions jump, which their derivatives do not show."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import JUMPS, VARYING, Node, rewrite, switch_test, walk
from proxflow.models.probe import Probe
from proxflow.models.system import System

_MOST_SURFACES = 128
"""Each is found by Newton's method on a table of its own, so their number is bounded."""
Measure = Callable[[list[Node], list[Node]], Node]
"""From how much each expression changes across a surface, and the surface's normal, to what must vanish on it."""


def any_change(changes: list[Node], normal: list[Node]) -> Node:
    graph = changes[0].graph
    return graph.total(graph.apply("abs", change) for change in changes)


def change_of_flux(changes: list[Node], normal: list[Node]) -> Node:
    """A drift that jumps only along a surface compresses nothing."""
    return changes[0].graph.total(n * change for n, change in zip(normal, changes, strict=True))


def jumping_switches(probe: Probe, nodes: Sequence[Node], measure: Measure) -> Iterator[Node]:
    """The comparisons across whose surfaces `nodes` really jump, near the start and within its span of time."""
    switches = [node for node in walk(nodes, VARYING) if node.op in JUMPS and node.op != "equal"]
    if not switches:
        return
    mean, covariance = probe.start.moments()
    sizes = np.sqrt(np.diag(covariance)) + np.abs(mean)
    scales = np.where(sizes > 0, sizes, 1)[:, None]
    points = mean[:, None] + scales * np.random.default_rng(0).standard_normal((len(mean), 64))
    clock = np.tile(probe.uniform[:, :1], 64)
    clock[:2] = np.linspace(probe.first, probe.first + probe.span, 64)
    for switch in switches[:_MOST_SURFACES]:
        if _jumps_on_surface(_across(probe.system, nodes, switch, measure), points, scales, clock):
            yield switch


def _across(system: System, nodes: Sequence[Node], switch: Node, measure: Measure) -> Table:
    """Rows for the measure of the jump, the function that is zero on the surface, and its gradient."""
    graph = system.graph
    level = switch_test(switch)
    assert level is not None

    def side(value: float) -> list[Node]:
        stair = graph.apply("floor", switch.args[0] + 0.5) - 1 if switch.op == "floor" else graph.zero
        return rewrite(nodes, lambda node: stair + value if node is switch else node)

    normal = gradient(level, system.states)
    changes = [a - b for a, b in zip(side(1), side(-1 if switch.op == "sign" else 0), strict=True)]
    return Table([*system.states, *system.uniform], [measure(changes, normal), level, *normal])


def _jumps_on_surface(table: Table, points: Array, scales: Array, clock: Array) -> bool:
    found = table(np.vstack([points, clock]))
    typical = np.nan_to_num(np.abs(found[:2]), posinf=0).mean(axis=1)
    for _ in range(30):  # Newton's method moves each point onto the surface.
        slopes = found[2:] * scales
        points = points - found[1] * scales * slopes / (slopes**2).sum(axis=0)
        found = table(np.vstack([points, clock]))
    return bool(((np.abs(found[0]) > 1e-5 * typical[0]) & (np.abs(found[1]) <= 1e-12 * typical[1])).any())
