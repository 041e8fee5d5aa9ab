"""Finds the edges that an equation implies: planes that its true paths cannot cross, though a step could.

Every zero of a root, a logarithm, a divisor or a noise is a candidate. The powers of the distance by which the drift
and the noise behave just beside it decide, so it does not matter how they were spelled or guarded. For the exact theory
of one state, see Feller's classification of boundaries (Karlin and Taylor, 1981, chapter 15).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.factors import factors, pole_factors, root_factors
from proxflow.expressions.graph import CONSTANT, VARYING, Node, rewrite, substitute, switch_test, uses, walk
from proxflow.laws.charts import Planes
from proxflow.laws.initial import outline
from proxflow.models.planes import Plane, planes_of
from proxflow.models.probe import COUNT, Probe

_MOST_PLANES = 512
_NEAR = 1e-6
"""A power law is read between this distance from a plane and the next, in units of the states' scales."""
_NEARER = 1e-9
_LINEAR = 0.95
"""The least power of the distance that counts as the first."""
_ROOT = 0.45
"""The least that counts as the square root."""
_VANISHING = 0.02
"""The least that counts as tending to zero at all."""
_GUARD = 1e-6
"""max(u, k) with a k no larger than this, and far below the size of u, only guards against u ≤ 0."""
_REACH = 8
"""Standard deviations of the start that count as part of it."""


class Kind(Enum):
    """How the equation behaves beside an edge, which decides the step that is taken there."""

    REACHED = auto()
    """The noise dies like a root, or the drift drains like one, so paths can get there."""
    APPROACHED = auto()
    """The noise dies linearly, as in a lognormal law, so paths never get there."""
    BESSEL = auto()
    """The drift away from it grows like 1/distance, as a radius's does, and nothing else grows."""
    POLE = auto()
    """The drift away from it grows in any other way that no path can beat."""


@dataclass(frozen=True, eq=False)
class Edge:
    """A boundary that the equation implies, such as x = 0 in dx = a dt + √x dW."""

    plane: Plane
    kind: Kind
    inflow: Node
    """The drift away from the edge, on it. While this is negative, paths really do leave."""
    scale: float
    """A typical distance from it."""
    abrupt: bool = False
    """Whether the noise stays strong until closer in than a square root does."""

    def holds(self, states: Sequence[Node]) -> Node:
        """1 for a path that is inside, and that the drift does not carry out."""
        inside = (-self.plane.slack(states)).at_most(self.plane.distance(states))
        return inside * states[0].graph.zero.at_most(self.inflow)


def find_edges(probe: Probe) -> list[Edge]:
    system = probe.system
    if not (planes := _candidate_planes(probe)):
        return []
    sampler = _SideSampler(probe)
    edges = []
    for plane in planes:
        sides = [sampler.beside(plane), sampler.beside(plane.flipped())]
        for side, other in (sides, sides[::-1]):
            # A side on which no path begins matters only if it is the one side that paths can enter.
            wanted = _starts_on(side.plane, probe) or (side.is_noisy and not other.is_noisy)
            if wanted and (edge := _classify(side, system.states, system.drift)):
                edges.append(edge)
    return edges


def _candidate_planes(probe: Probe) -> list[Plane]:
    system = probe.system
    noise = [entry for entry in dict.fromkeys(system.amplitudes) if entry.rank == VARYING]
    switches = [test for node in walk(noise, VARYING) if (test := switch_test(node)) is not None]
    everything = [*system.drift, *noise]
    nodes = [*factors([*noise, *switches]), *root_factors(everything), *pole_factors(everything)]
    # A sum can hide a factor, as a x + b x y does.
    nodes += [x for x, row in zip(system.states, system.diffusion, strict=True) if noise and uses(row, [x])]
    varying = [node for node in dict.fromkeys(nodes) if node.rank == VARYING]
    return list(dict.fromkeys(plane for node in varying for plane in planes_of(node, probe)))[:_MOST_PLANES]


class _Side(NamedTuple):
    """The drift and the size of the noise across a plane. Rows are at a typical distance, near, and nearer."""

    plane: Plane
    drift: Array
    noise: Array
    rest: Array
    """The sizes of each of the other coefficients."""
    scale: float

    @property
    def is_noisy(self) -> bool:
        return bool((self.noise[1] > 0).any())


class _SideSampler:
    """Reads the drift and the noise at three distances from a plane."""

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        system = probe.system
        self._columns = [[k for k, g in enumerate(row) if not g.is_number(0)] for row in system.diffusion]
        entries = [row[k] for row, columns in zip(system.diffusion, self._columns, strict=True) for k in columns]
        self._firsts = system.dimension + np.cumsum([0, *map(len, self._columns)])
        self._function = probe.function(rewrite([*system.drift, *entries], self._without_guard))

    def beside(self, plane: Plane) -> _Side:
        probe = self._probe
        rows = list(plane.states)
        weights = np.array(plane.weights)
        scales = probe.scales[rows]
        scale = max(np.abs(weights) @ scales, 1e-3 * abs(plane.level))
        points = np.tile(probe.points, 3)
        gaps = np.repeat(scale * np.array([0.01, _NEAR, _NEARER]), COUNT) - plane.distances(points)
        points[rows] += np.outer(weights * scales**2 / (weights**2 @ scales**2), gaps)
        found = self._function(points)
        noise = np.zeros((probe.system.noises, 3 * COUNT))
        for row, weight in zip(rows, weights, strict=True):
            noise[self._columns[row]] += weight * found[self._firsts[row] : self._firsts[row + 1]]
        parts = weights @ found[rows], np.linalg.norm(noise, axis=0), np.abs(np.delete(found, rows, axis=0))
        drift, size, rest = (part.reshape(*part.shape[:-1], 3, COUNT) for part in parts)
        return _Side(plane, drift, size, rest, float(scale))

    def _without_guard(self, node: Node) -> Node:
        for guard, value in (node.args, node.args[::-1]) if node.op == "max" else ():
            if guard.rank == CONSTANT and 0 < guard.value <= _GUARD:
                size = np.median(np.abs(self._probe.function([value])(self._probe.points)))
                return node.graph.greatest(value, 0) if guard.value < 1e-3 * size else node
        return node


def _classify(side: _Side, states: list[Node], drift: list[Node]) -> Edge | None:
    plane = side.plane
    zero = states[0].graph.zero
    pushes = side.drift[2]
    finite = np.isfinite(side.drift[1:]).all(axis=0)
    if not finite.any():
        return None
    drift_power = _power(side.drift)
    noise_power = _power(side.noise)
    if drift_power < -_LINEAR:
        simple = drift_power > _LINEAR - 2 and min(map(_power, side.rest), default=0) > -_VANISHING
        return (
            Edge(plane, Kind.BESSEL if simple else Kind.POLE, zero, side.scale) if (pushes[finite] > 0).all() else None
        )
    if noise_power < _VANISHING:
        return None
    inflow = zero
    if drift_power < _VANISHING:
        (inflow,) = substitute([plane.along(drift)], dict(zip(states, plane.placed(states, zero), strict=True)))
    if inflow.rank == CONSTANT and not inflow.value >= 0:
        return None
    drains = _VANISHING <= drift_power < _LINEAR and (pushes < 0).any()
    kind = Kind.REACHED if noise_power < _LINEAR or drains else Kind.APPROACHED
    return Edge(plane, kind, inflow, side.scale, abrupt=noise_power < _ROOT)


def _power(values: Array) -> float:
    """The least power of the distance with which they tend to zero at any probe. Infinite if they are zero."""
    typical, near, nearer = np.abs(values)
    # What is left of terms that cancel on the plane is rounding.
    seen = np.isfinite(near + nearer) & (nearer > 1e-13 * np.nan_to_num(typical, posinf=0)) & (near > 0)
    return float(np.min(np.log(nearer[seen] / near[seen]) / np.log(_NEARER / _NEAR), initial=np.inf))


def _starts_on(plane: Plane, probe: Probe) -> bool:
    law = outline(probe.start)
    rows = list(plane.states)
    weights = np.array(plane.weights)
    variances = weights @ law.covariances[:, rows][:, :, rows] @ weights
    return bool((plane.distances(law.means.T) + _REACH * np.sqrt(np.maximum(variances, 0)) >= 0).any())


def resting_share(edges: list[Edge], points: Array, weights: Array) -> Iterator[tuple[Edge, float]]:
    """The mass that lies on each edge that can be reached."""
    for edge in edges:
        if edge.kind is Kind.REACHED:
            yield edge, float(weights @ edge.plane.contains(points))


def rooted_states(edges: Iterable[Edge]) -> set[int]:
    """The states that have a part in an edge that can be reached."""
    return {state for edge in edges if edge.kind is Kind.REACHED for state in edge.plane.states}


def stacked(planes: Sequence[Plane], size: int) -> Planes:
    normals = [[plane.normal.get(state, 0.0) for state in range(size)] for plane in planes]
    return Planes(np.reshape(normals, (len(planes), size)), np.array([plane.level for plane in planes]))
