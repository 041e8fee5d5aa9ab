"""A model's `tables`, as functions of the expression language."""

from collections.abc import Sequence

import numpy as np

from api_schemas.studies import Table
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.functions import Function
from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, walk
from proxflow.expressions.intervals import Interval
from proxflow.expressions.piecewise import Domain, Piecewise

_AROUND = np.array([-0.25, 0, 0.25])
_ROUNDING = 1e-9
"""Of a table's range, by which an argument may pass its end."""


def _domain(name: str, points: Array) -> Domain:
    return Domain(name, points[0], points[-1])


def read_table(name: str, table: Table, exceeded: set[str]) -> Function:
    """A call at a constant beyond its ends leaves no trace in the graph, so it adds the name to `exceeded`."""
    axes = [np.array(axis) for axis in table.axes]
    values = np.array(table.values)
    slopes = [np.diff(values, axis=k).swapaxes(k, -1) / np.diff(axis) for k, axis in enumerate(axes)]
    widths = np.concatenate([np.diff(axis) for axis in axes])
    if not all((np.abs(part) < 1e70).all() for part in (values, *axes, *slopes, 1 / widths)):
        raise RequestError.at("Is too large or too steep. Use other units.", "model", "tables", name)
    build = (_Curve if len(axes) == 1 else _Surface)(name, axes, values, table.between)

    def call(*args: Node) -> Node:
        if any(
            x.rank == CONSTANT and _excess(x, _domain(name, axis)).value > 0 for x, axis in zip(args, axes, strict=True)
        ):
            exceeded.add(name)
        return build(*args)

    return Function(call, len(axes), len(axes))


class _Rows:
    """Finds a value's row among some points, as a jump that the solver can see and step up to."""

    def __init__(self, name: str, points: Array) -> None:
        # Its place is straight through each jump, and rests between two whole numbers beyond the ends.
        reaches = np.minimum(np.diff(points), np.r_[np.diff(points)[1:], np.inf])[:, None] * _AROUND
        knots = points[1:, None] + reaches
        places = np.arange(1, len(points))[:, None] + _AROUND
        self._place = Piecewise.linear(knots.ravel(), places.ravel(), _domain(name, points))

    def __call__(self, x: Node) -> Node:
        return x.graph.apply("floor", x.graph.piecewise(self._place, x))


class _Curve:
    """A table of one argument: held, joined by lines, or joined by a monotone cubic."""

    def __init__(self, name: str, axes: list[Array], values: Array, between: str) -> None:
        (points,) = axes
        self._rows = _Rows(name, axes[0]) if between == "hold" else None
        self._function = _steps(values) if self._rows else _joined(points, values[None], between, _domain(name, points))

    def __call__(self, x: Node) -> Node:
        return x.graph.piecewise(self._function, self._rows(x) if self._rows else x)


class _Surface:
    """A table of two arguments.

    Each row of the matrix is a curve in the second argument, and those lie end to end in one function. Two neighbouring
    curves are then joined along the first argument, by a line or by Hermite's cubic.
    """

    def __init__(self, name: str, axes: list[Array], values: Array, between: str) -> None:
        first, second = axes
        self._between = between
        self._width = len(second)
        self._rows = [_Rows(name, axis) for axis in axes]
        offsets = second - second[0]
        self._stride = 2 * np.ptp(second)
        self._values = _steps(values.ravel()) if between == "hold" else _joined(offsets, values, between)
        cells = np.arange(len(first) - 1.0)
        widths = np.diff(first)
        self._cell, self._widths = (_steps(np.r_[one, one[-1]], first) for one in (cells, widths))
        self._share = Piecewise(first, np.c_[np.r_[0 * cells, 1], np.r_[1 / widths, 0]], _domain(name, first))
        self._offset = Piecewise.linear(second[[0, -1]], offsets[[0, -1]], _domain(name, second))
        self._slopes = _joined(offsets, _pchip_slopes(first, values.T).T, between) if between == "smooth" else None
        self._chord_bounds = [_ChordBound(axis, values.swapaxes(k, 0), between) for k, axis in enumerate(axes)]

    def __call__(self, x: Node, y: Node) -> Node:
        if (value := self._at(x, y)).args:
            x.graph.enclosures[value] = (x, y), self._enclose
        return value

    def _enclose(self, *ranges: Interval) -> Interval:
        """Its corners, and how far it can bend away from them. Bounds on its parts would span whole rows."""
        corners = Interval.around(*(self._at(x, y) for x in ranges[0] for y in ranges[1]))
        margin = corners.low.graph.total(
            bound.within(*ends) for bound, ends in zip(self._chord_bounds, ranges, strict=True)
        )
        return Interval(corners.low - margin, corners.high + margin)

    def _at(self, x: Node, y: Node) -> Node:
        graph = x.graph
        if self._between == "hold":
            return graph.piecewise(self._values, self._rows[0](x) * self._width + self._rows[1](y))
        s = graph.piecewise(self._share, x)
        place = graph.piecewise(self._cell, x) * self._stride
        places = [place + graph.piecewise(self._offset, y) + shift for shift in (0, self._stride)]
        low, high = (graph.piecewise(self._values, one) for one in places)
        if self._slopes is None:
            return low + s * (high - low)
        left, right = (graph.piecewise(self._slopes, one) * graph.piecewise(self._widths, x) for one in places)
        chord = high - low
        return low + s * (chord + (1 - s) * ((left - chord) * (1 - s) - (right - chord) * s))


class _ChordBound:
    """Bounds how far a table strays from its chord along one axis.

    It holds the running sums of the largest changes in any column, of value and of slope.
    """

    def __init__(self, points: Array, rows: Array, between: str) -> None:
        jumps = np.diff(rows, axis=0)
        rises = np.r_[0, np.cumsum(np.abs(jumps).max(axis=1))]
        slopes = np.pad(jumps / np.diff(points)[:, None], ((1, 1), (0, 0)))
        turns = np.abs(np.diff(slopes, axis=0)).max(axis=1)
        knots = np.r_[2 * points[0] - points[1], points]
        self._rises = _steps(rises, points) if between == "hold" else Piecewise.linear(points, rises)
        self._turns = None if between == "hold" else _steps(np.r_[0, np.cumsum(turns)], knots)
        if between == "smooth":  # It turns in the cells on both sides of a point, by up to three times as much.
            self._turns = Piecewise.linear(knots, np.r_[0, np.cumsum(np.r_[turns[0], 3 * (turns[:-1] + turns[1:])])])

    def within(self, low: Node, high: Node) -> Node:
        """The most by which it can leave its chord between these."""
        graph = low.graph
        rise = graph.piecewise(self._rises, high) - graph.piecewise(self._rises, low)
        if self._turns is None:
            return rise
        turn = graph.piecewise(self._turns, high) - graph.piecewise(self._turns, low)
        return graph.least(rise, turn * (high - low) / 4)


def _steps(values: Array, knots: Array | None = None) -> Piecewise:
    return Piecewise(np.arange(float(len(values))) if knots is None else knots, np.c_[values, 0 * values])


def _joined(points: Array, rows: Array, between: str, domain: Domain | None = None) -> Piecewise:
    """A curve for each row, each twice their range after the one before."""
    slopes = _pchip_slopes(points, rows) if between == "smooth" else None
    curves = [
        Piecewise.linear(points, row) if slopes is None else Piecewise.hermite(points, row, slopes[index])
        for index, row in enumerate(rows)
    ]
    knots = (points + 2 * np.ptp(points) * np.arange(len(rows))[:, None]).ravel()
    return Piecewise(knots, np.concatenate([one.coefficients for one in curves]), domain)


def _pchip_slopes(points: Array, rows: Array) -> Array:
    """Those of the monotone cubic of Fritsch and Butland (1984), which never overshoots."""
    from scipy.interpolate import PchipInterpolator

    return np.asarray(PchipInterpolator(points, rows, axis=1)(points, 1))


def _excess(x: Node, domain: Domain) -> Node:
    return abs(x - (domain.first + domain.last) / 2) - (0.5 + _ROUNDING) * (domain.last - domain.first)


def beyond_tables(roots: Sequence[Node]) -> dict[str, Node]:
    """For each table that these read: a value that is positive where they read it beyond its ends."""
    found: dict[Node, dict[str, Node]] = {}
    for node in walk(roots, UNIFORM) if roots and roots[0].graph.has_piecewise else ():
        graph = node.graph
        parts = [found.get(arg, {}) for arg in node.args]
        if node.op == "where":  # A branch that is not taken reads nothing.
            condition, one, other = parts
            both = ((name, one.get(name, graph.zero), other.get(name, graph.zero)) for name in one | other)
            parts = [condition, {name: graph.where(node.args[0], a, b) for name, a, b in both}]
        elif node.op == "piecewise" and (domain := graph.function_of(node).domain):
            parts.append({domain.name: _excess(node.args[0], domain)})
        found[node] = _greatest(parts)
    return _greatest([found.get(root, {}) for root in roots])


def _greatest(parts: list[dict[str, Node]]) -> dict[str, Node]:
    found: dict[str, Node] = {}
    for name, node in (item for part in parts for item in part.items()):
        found[name] = node if found.get(name, node) is node else node.graph.greatest(found[name], node)
    return found
