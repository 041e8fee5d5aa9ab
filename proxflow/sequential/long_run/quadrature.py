"""The stationary density of one diffusing state, exp(φ)/g² with φ = ∫2f/g² (Karlin and Taylor, 1981, chapter 15).

On a circle a flux can go round, and it is multiplied by ∫exp(−φ) over the turn ahead (Risken, 1989, chapter 11).
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from api_schemas.models import LangevinModel
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.expressions.calculus import gradient
from proxflow.expressions.graph import Node
from proxflow.laws.independent import IndependentStart
from proxflow.laws.tabulated import Tabulated
from proxflow.models.edges import Kind
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.autonomous import AutonomousModel

Coefficients = Callable[[Array], Array]
"""From values of the state to rows of 2f/g² and log g²."""
_DISTANCES = np.geomspace(1e-140, 1e60, 2001)
"""Of the first nodes from each end and from `near`, since the units are the user's."""
_ROUNDING = 1e-13
"""Of a node's size, under which a cell is not divided."""
_TOLERANCE = 1e-5
"""The error of the log density that a cell may have."""
_DEPTH = 100.0
"""A cell is of no interest if the log of its mass is so far under the largest."""
_LOST = 1e-6
"""The most mass that may lie beyond the nodes."""
_MEAN_ERROR = 1e-3
"""The most mean error of log density, where cells cannot be divided."""
_LEAST_POWER = 1e-3
"""The mass is finite if it falls towards an end by at least this power of the distance."""
_POWER_FOR_VARIANCE = 2.1
"""The nodes hold its variance if it falls by this power."""
_MOST_NODES = 200_000
_MOST_ROUNDS = 64
_STEEPEST = 1e200
"""2f/g² is cut off here, so that its sums stay finite."""


class _Table(NamedTuple):
    """φ and log g² at the nodes."""

    nodes: Array
    potential: Array
    """φ"""
    spreads: Array
    """log g²"""
    errors: Array
    """Of the log density in each cell."""


def separate_laws(autonomous: AutonomousModel) -> LongRun | None:
    """For states that diffuse each by itself."""
    system = autonomous.system
    laws = list(autonomous.guess.laws)
    warnings = []
    if system.rules.events or system.mean_field or not (equations := _equations(autonomous)):
        return None
    for state, (drift, variance) in equations.items():
        if (found := _law_of(autonomous, state, drift, variance)) is None:
            return None
        laws[state] = found[0]
        warnings += found[1]
    return LongRun(IndependentStart(laws), "quadrature", warnings=warnings)


def _equations(autonomous: AutonomousModel) -> dict[int, tuple[Node, Node]]:
    """f and g² for each moving state, or nothing if they are coupled."""
    system = autonomous.system
    model = autonomous.job.request.model
    rows = {state: system.diffusion[state] for state in autonomous.moving}
    found = {state: (system.drift[state], system.graph.dot(row, row)) for state, row in rows.items()}
    if isinstance(model, LangevinModel) and _has_plain_velocities(model) and not autonomous.law.add:
        # Gibbs's law exp(−β(V + p²/2)) is that of overdamped motion in the same energy, unless a tilt drives a flux.
        energy = system.parts["potential"] + system.parts["drag_potential"]
        if all(autonomous.scenario.probe.is_periodic([energy], state) for state in system.rules.periods):
            variance = system.graph.wrap(2 / model.beta)
            found = {state: (-slope, variance) for state, slope in enumerate(gradient(energy, system.states))}
    shares_noise = any(sum(not g.is_number(0) for g in column) > 1 for column in zip(*rows.values(), strict=True))
    unfit = (variance.is_number(0) or autonomous.reads_others([f, variance], i) for i, (f, variance) in found.items())
    return {} if shares_noise or any(unfit) else found


def _has_plain_velocities(model: LangevinModel) -> bool:
    """A wall on one would give it a mean, which carries the positions off."""
    is_free = (model.boundaries or {}).keys().isdisjoint(model.velocities)
    return is_free and model.drag_potential is None and bool(model.friction)


def _law_of(
    autonomous: AutonomousModel, state: int, drift: Node, variance: Node
) -> tuple[Tabulated, list[Notice]] | None:
    graph = drift.graph
    point = autonomous.guess.moments()[0]
    program = autonomous.system.program([2 * drift / variance, graph.apply("log", variance)])

    def coefficients(values: Array) -> Array:
        points = np.where(np.arange(len(point))[:, None] == state, values, point[:, None])
        found = program(points, np.zeros(2))
        return np.array([found[0].clip(-_STEEPEST, _STEEPEST), found[1]])

    if period := autonomous.system.rules.periods.get(state):
        law = _round_circle(coefficients, *period)
        return (law, []) if law else None
    ends, traps = _ends(autonomous, state)
    spans = sorted(
        pairwise(ends), key=lambda span: max(span[0] - point[state], point[state] - span[1], -span[1] / 1e300)
    )
    found = [
        f"comes to rest at {min(traps & {*span}):.6g}"
        if traps & {*span}
        else _between(coefficients, *span, point[state])
        for span in spans
    ]
    laws = [one for one in found if isinstance(one, Tabulated)]
    own = laws[0] if laws and autonomous.law.near is None else found[0]
    if isinstance(own, str):
        raise autonomous.failure(state, own)
    return (own, [autonomous.one_regime(state)] if len(laws) > 1 else []) if own else None


def _ends(autonomous: AutonomousModel, state: int) -> tuple[list[float], set[float]]:
    """The walls and edges that no path crosses, and those among them at which paths stay."""
    point = autonomous.guess.moments()[0][:, None]
    bounds = {1: -np.inf, -1: np.inf}
    bounds |= {wall.sign: wall.place.value for wall in autonomous.system.rules.mirrors if wall.state == state}
    places = set()
    traps = set()
    for edge in (one for one in autonomous.scenario.edges if one.plane.states == (state,)):
        sign = int(edge.plane.weights[0])
        places.add(place := sign * edge.plane.level + 0.0)
        if edge.kind is Kind.REACHED and not autonomous.system.program([edge.inflow])(point, np.zeros(2))[0, 0] > 0:
            traps.add(place)
        if (
            edge.kind in (Kind.BESSEL, Kind.POLE) and edge.plane.distances(point)[0] > 0
        ):  # As a radius has no other side.
            bounds[sign] = sign * max(sign * bounds[sign], sign * place)
    return [bounds[1], *sorted(one for one in places if bounds[1] < one < bounds[-1]), bounds[-1]], traps


def _between(coefficients: Coefficients, lower: float, upper: float, near: float) -> Tabulated | str | None:
    """The law between two ends, or what the state does in place of having one. None if quadrature cannot tell."""
    first = _first_nodes(coefficients, lower, upper, near)
    if first is None or not (table := _refined(coefficients, first, near)):
        return None
    nodes = table.nodes
    logs = table.potential - table.spreads
    masses = np.maximum(logs[1:], logs[:-1]) + np.log(np.diff(nodes))
    total = np.logaddexp.reduce(masses)
    has_variance = True
    for side, end in ((0, lower), (-1, upper)):
        is_reached, weight, power = _tail(nodes, logs - total, side, end)
        has_variance &= np.isfinite(end) or not is_reached or power > _POWER_FOR_VARIANCE
        if weight < _LOST:
            continue
        if is_reached and power < _LEAST_POWER:
            return f"sinks towards {end:.6g} for ever" if np.isfinite(end) else "drifts or spreads without end"
        if not (is_reached and np.isfinite(end)):
            return None
        # The mass that lies within rounding of the end is spread evenly there.
        more = [np.nextafter(nodes[side], end), np.nextafter(end, nodes[side])]
        place = np.searchsorted(nodes, end)
        nodes = np.insert(nodes, place, sorted(more))
        logs = np.insert(logs, place, [logs[side] - np.log(power)] * 2)
    if np.exp(masses - total) @ np.minimum(table.errors, 1) > _MEAN_ERROR:
        return None
    masses = np.maximum(logs[1:], logs[:-1]) + np.log(np.diff(nodes))
    low, high = np.flatnonzero(masses > total - _DEPTH)[[0, -1]]
    return Tabulated(nodes[low : high + 2], logs[low : high + 2], has_variance)


def _tail(nodes: Array, logs: Array, side: int, end: float) -> tuple[bool, float, float]:
    """Whether the nodes reach an end, the mass in an e-fold of the distance there, and the power by which it falls."""
    origin, inward = (end, 8.0) if np.isfinite(end) else (0.0, 1 / 8)
    distance = abs(nodes[side] - origin)
    outer, inner = np.interp([nodes[side], origin + (nodes[side] - origin) * inward], nodes, logs)
    is_reached = distance < 8 * max(_DISTANCES[0], _ROUNDING * abs(end)) if inward > 1 else distance > _DISTANCES[-8]
    return is_reached, np.exp(outer) * distance, (inner - outer + np.log(inward)) / np.log(8)


def _first_nodes(coefficients: Coefficients, lower: float, upper: float, near: float) -> Array | None:
    """As far to each side as the equation is finite."""
    origins = {one for one in (lower, upper, near, 0.0) if np.isfinite(one)}
    offsets = [
        _DISTANCES[max(_ROUNDING * abs(one), 0 if one in (lower, upper) else 1e-30) < _DISTANCES] for one in origins
    ]
    nodes = np.unique(
        np.concatenate([one + side * far for one, far in zip(origins, offsets, strict=True) for side in (1, -1)])
    )
    nodes = nodes[(nodes > lower) & (nodes < upper)]
    if not (valid := np.isfinite(coefficients(nodes)).all(axis=0)).any():
        return None
    runs = np.cumsum(~valid)
    return nodes[valid & (runs == np.bincount(runs[valid]).argmax())]


def _refined(coefficients: Coefficients, nodes: Array, near: float, whole: bool = False) -> _Table | None:
    """φ by Simpson's rule. Cells are halved where they may matter, or over the `whole` range."""
    for _ in range(_MOST_ROUNDS):
        widths = np.diff(nodes)
        middles = (nodes[1:] + nodes[:-1]) / 2
        slopes, spreads = coefficients(nodes)
        inner, inner_spreads = coefficients(middles)
        rises = widths * (slopes[:-1] + 4 * inner + slopes[1:]) / 6
        if len(nodes) > _MOST_NODES or not np.isfinite(rises + inner_spreads).all():
            return None
        # Summed outward from its peak, φ keeps its digits where the mass is.
        potential = _summed(rises, int(nodes[:-1].searchsorted(near)))
        potential = _summed(rises, peak := int((potential - spreads).argmax()))
        near = nodes[peak]
        steepest = np.array([slopes[:-1], inner, slopes[1:]]) * widths
        ceilings = np.minimum(
            potential[:-1] + steepest.max(axis=0).clip(0), potential[1:] - steepest.min(axis=0).clip(None, 0)
        )
        ceilings = np.maximum(ceilings, np.maximum(potential[:-1], potential[1:])) - inner_spreads + np.log(widths)
        depths = (potential[:-1] - spreads[:-1] + np.log(widths)).max() - ceilings
        depths = 0 * widths if whole else depths.clip(0)
        bends = np.abs(np.diff(slopes) * widths / 8 + inner_spreads - (spreads[1:] + spreads[:-1]) / 2)
        errors = np.abs(rises - widths * inner)
        rough = (bends > _TOLERANCE * (1 + depths)) | (errors > _TOLERANCE)
        first, last = np.flatnonzero(depths < _DEPTH)[[0, -1]]
        divided = rough & (widths > _ROUNDING * np.abs(middles))
        divided[:first] = divided[last + 1 :] = False
        if not divided.any():
            break
        nodes = np.sort(np.r_[nodes, middles[divided]])
    else:
        return None
    return _Table(nodes, potential, spreads, bends + errors)


def _summed(rises: Array, origin: int) -> Array:
    return np.r_[-np.cumsum(rises[:origin][::-1])[::-1], 0, np.cumsum(rises[origin:])]


def _round_circle(coefficients: Coefficients, lower: float, upper: float) -> Tabulated | None:
    if not (found := _refined(coefficients, np.linspace(lower, upper, 2**12 + 1), lower, whole=True)):
        return None
    nodes, potential, spreads, _ = found
    falls = np.abs(np.diff(potential)) + 1e-300
    cells = np.log(np.diff(nodes) * -np.expm1(-falls) / falls) - np.minimum(potential[1:], potential[:-1])
    behind = np.logaddexp.accumulate(np.r_[-np.inf, cells]) + potential[0] - potential[-1]
    ahead = np.logaddexp.accumulate(np.r_[-np.inf, cells[::-1]])[::-1]
    return Tabulated(nodes, potential - spreads + np.logaddexp(ahead, behind))
