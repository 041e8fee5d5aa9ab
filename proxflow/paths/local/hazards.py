"""Finds the places in the state where an equation is too steep for a step that suits it elsewhere."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.factors import pole_factors, root_factors
from proxflow.expressions.graph import VARYING, Node, switch_test, uses, walk
from proxflow.models.discontinuities import any_change, jumping_switches
from proxflow.models.edges import Edge, Kind
from proxflow.models.planes import Plane, planes_of
from proxflow.models.probe import Probe

MOST_PARTS = 1024
"""Of a step, beside a feature that it cannot resolve. The bias is the root of that share: about 0.5%."""
_ABRUPT_PARTS = 4
"""Beside an edge at which the noise dies abruptly, where a step has only its mean and variance right."""
_USUAL = 4
"""A drift or a noise up to this many times its size at the start is no sign of a pole."""
_SIGMOIDS, _SHARP = ("tanh", "erf", "atan", "exp"), 0.5
"""Functions with one feature, and the change of their argument in a step from which on that is not resolved."""
_MOST_SURFACES = 256


class Surface(NamedTuple):
    """The place where `level` is zero."""

    level: Node
    width: float = 0
    """How far from zero the level is within the place itself."""
    parts: int = MOST_PARTS
    """Into which the noise may have a step divided."""
    drifts: bool = True
    """Whether the drift's approach counts. Paths may slide along a jump, where that would never end."""


class Hazards(NamedTuple):
    surfaces: list[Surface]
    interfaces: list[Node]
    """The comparisons by which the noise jumps."""
    cusps: list[Node]
    """Levels at whose zeros the slope of the drift may have no bound."""
    drifts: Array
    noises: Array
    """The sizes that each state's drift and noise usually have."""


def find_hazards(probe: Probe, edges: Sequence[Edge], step: float) -> Hazards:
    """Poles, jumps in the noise, and smooth features that `step` would take a path across."""
    system = probe.system
    everything, (pushes, kicks) = [*system.drift, *system.amplitudes], probe.moves(probe.points, step)
    # Most edges have a step of their own, which takes care of a divisor or a switch that is zero there.
    kept = [edge.plane for edge in edges if edge.kind is not Kind.POLE]
    switches = jumping_switches(probe, list(dict.fromkeys(system.amplitudes)), any_change)
    levels = {node: level for node in switches if (level := switch_test(node)) and not _lies_on(level, kept, probe)}
    surfaces = [Surface(level, parts=1, drifts=False) for level in levels.values()]
    surfaces += [Surface(edge.plane.distance(system.states), 0, _ABRUPT_PARTS, False) for edge in edges if edge.abrupt]
    surfaces += [Surface(level) for level in pole_factors(everything) if not _lies_on(level, kept, probe)]
    if arguments := [node.args[0] for node in walk(everything, VARYING) if node.op in _SIGMOIDS]:
        before, after = np.hsplit(probe.function(arguments)(np.c_[probe.points, probe.points + pushes + kicks]), 2)
        sharp = np.median(np.abs(after - before), axis=1) > _SHARP
        surfaces += [Surface(level, width=1) for level, chosen in zip(arguments, sharp, strict=True) if chosen]
    field = system.uniform[2:]
    surfaces = [one for one in dict.fromkeys(surfaces) if one.level.rank == VARYING and not uses([one.level], field)]
    cusps = [level for level in pole_factors(system.drift) + root_factors(system.drift) if level.rank == VARYING]
    drifts = _USUAL * np.abs(pushes).mean(axis=1) / step + probe.scales / probe.span
    noises = _USUAL * np.sqrt((kicks**2).mean(axis=1) / step) + probe.scales / np.sqrt(probe.span)
    return Hazards(surfaces[:_MOST_SURFACES], list(levels), cusps[:_MOST_SURFACES], drifts, noises)


def _lies_on(level: Node, planes: list[Plane], probe: Probe) -> bool:
    own = list(planes_of(level, probe)) if planes else []
    return bool(own) and all(plane in planes or plane.flipped() in planes for plane in own)
