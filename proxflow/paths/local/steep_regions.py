"""Finds the places in the state where an equation is too steep for a step that suits it elsewhere."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.factors import pole_factors, root_factors
from proxflow.expressions.graph import VARYING, Node, degree, substitute, switch_test, uses, walk
from proxflow.models.discontinuities import any_change, jumping_switches
from proxflow.models.divisors import steep_divisors
from proxflow.models.edges import Edge, Kind
from proxflow.models.planes import Plane, planes_of
from proxflow.models.probe import COUNT, Probe
from proxflow.models.system import System

MOST_PARTS = 1024
"""Substeps of one step, beside a feature that it cannot resolve. The bias is the root of that share: about 0.5%."""
_ABRUPT_PARTS = 4
"""Beside an edge at which the noise dies abruptly, where a step has only its mean and variance right."""
_USUAL = 4
"""A drift or a noise up to this many times its size at the start is no sign of a pole."""
_SIGMOIDS = ("tanh", "erf", "atan", "exp")
"""The functions that have one smooth feature."""
_SHARP = 0.5
"""It is not resolved if a step changes their argument by more than this."""
_SIGMOID_WIDTH = 2
"""Of their argument, within which nearly all of the change lies."""
_MOST_SURFACES = 256
"""Each surface adds terms to every substep, so their number is bounded."""
_FAR = 100
"""Times the start, and again as many, at which the growth of a noise is read."""
_ACROSS = (-40, -20, -1, 0, 1, 20, 40)
"""The arguments at which a sigmoid is read."""
_OVERSHOOT = 1.2
"""How much longer than its rise the way through them may be, if it is to count as a plain step."""


class Surface(NamedTuple):
    """The place where `level` is zero."""

    level: Node
    width: float = 0
    """How far from zero the level is within the place itself."""
    parts: int = MOST_PARTS
    """The most substeps that the noise may ask for."""
    drifts: bool = True
    """Whether the drift's approach counts. Paths may slide along a jump, where that would never end."""


class SteepRegions(NamedTuple):
    """The poles, jumps and sharp sigmoids near which `StepSizeControl` shortens a path's steps."""

    surfaces: list[Surface]
    interfaces: list[Node]
    """The comparisons by which the noise jumps."""
    cusps: list[Node]
    """Levels at whose zeros the slope of the drift may have no bound."""
    drifts: Array
    noises: Array
    """The sizes that each state's drift and noise usually have."""


def may_have_steep_regions(system: System, edges: Sequence[Edge]) -> bool:
    """Not with additive noise and a drift that has no edge, divisor or sigmoid. That much is quickly seen."""
    if edges or not system.has_additive_noise or any(node.op in _SIGMOIDS for node in walk(system.drift, VARYING)):
        return True
    return any(level.rank == VARYING for level in pole_factors(system.drift))


def find_steep_regions(probe: Probe, edges: Sequence[Edge], step: float) -> SteepRegions:
    """Poles, jumps in the noise, and smooth features that `step` would take a path across."""
    system = probe.system
    everything = [*system.drift, *system.amplitudes]
    pushes, kicks = probe.moves(probe.points, step)
    # Most edges have a step of their own, which takes care of a switch that is zero there.
    kept = [edge.plane for edge in edges if edge.kind is not Kind.POLE]
    radii = [edge.plane for edge in edges if edge.kind is Kind.BESSEL]
    poles = steep_divisors(probe, _MOST_SURFACES)
    switches = jumping_switches(probe, list(dict.fromkeys(system.amplitudes)), any_change)
    levels = {node: level for node in switches if (level := switch_test(node)) and not _lies_on(level, kept, probe)}
    surfaces = [
        Surface(level, parts=MOST_PARTS if node.op == "floor" else 1, drifts=False) for node, level in levels.items()
    ]
    surfaces += [Surface(edge.plane.distance(system.states), 0, _ABRUPT_PARTS, False) for edge in edges if edge.abrupt]
    surfaces += [Surface(level) for level in poles if not _lies_on(level, radii, probe)]
    if sigmoids := [node for node in walk(everything, VARYING) if node.op in _SIGMOIDS]:
        arguments = probe.function([node.args[0] for node in sigmoids])
        before, after = np.hsplit(arguments(np.c_[probe.points, probe.points + pushes + kicks]), 2)
        sharp = list(compress(sigmoids, np.median(np.abs(after - before), axis=1) > _SHARP))[:_MOST_SURFACES]
        surfaces += [Surface(node.args[0], _SIGMOID_WIDTH) for node in sharp if not _is_a_plain_step(node, probe)]
    field = system.uniform[2:]
    surfaces = [one for one in dict.fromkeys(surfaces) if one.level.rank == VARYING and not uses([one.level], field)]
    cusps = [level for level in pole_factors(system.drift) + root_factors(system.drift) if level.rank == VARYING]
    drifts = _USUAL * np.abs(pushes).mean(axis=1) / step + probe.scales / probe.span
    noises = _USUAL * np.sqrt((kicks**2).mean(axis=1) / step) + probe.scales / np.sqrt(probe.span)
    interfaces = [node for node in levels if node.op != "floor"]
    return SteepRegions(surfaces[:_MOST_SURFACES], interfaces, cusps[:_MOST_SURFACES], drifts, noises)


def has_steepening_noise(probe: Probe) -> bool:
    """Whether some noise grows faster than its own state, so that no one step suits all paths."""
    if (system := probe.system).has_additive_noise:
        return False
    sizes = probe.function([system.graph.length(row) for row in system.diffusion])
    for state in dict.fromkeys(system.varying_rows):
        points = np.tile(probe.points, 2)
        points[state] *= np.repeat([_FAR, _FAR**2], COUNT)
        far, further = np.split(sizes(points)[state], 2)
        if (further > 2 * _FAR * far).any():
            return True
    return False


def _is_a_plain_step(sigmoid: Node, probe: Probe) -> bool:
    """Whether it only takes the drift from one value to another. Like a jump, that shows on any grid."""
    system = probe.system
    graph = probe.system.graph
    if degree(sigmoid.args, system.states) != 1 or uses(system.amplitudes, [sigmoid]):
        return False
    drift = [f for f in system.drift if uses([f], [sigmoid])]
    rows = [f for level in _ACROSS for f in substitute(drift, {sigmoid: graph.apply(sigmoid.op, level)})]
    values = probe.function(rows)(probe.points).reshape(len(_ACROSS), -1)
    return bool((np.abs(np.diff(values, axis=0)).sum(axis=0) <= _OVERSHOOT * np.abs(values[-2] - values[1])).all())


def _lies_on(level: Node, planes: list[Plane], probe: Probe) -> bool:
    own = list(planes_of(level, probe)) if planes else []
    return bool(own) and all(plane in planes or plane.flipped() in planes for plane in own)
