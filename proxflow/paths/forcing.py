"""Finds the jumps, kinks, poles and narrow features of the parts of an equation that depend on time alone.

A pilot run cannot: a pulse that both of its grids step over looks like no pulse at all.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from proxflow.common.arrays import Array, finite, golden_sequence
from proxflow.errors import DivergedError, SolveError
from proxflow.expressions.assembler import Table
from proxflow.expressions.factors import pole_factors
from proxflow.expressions.graph import JUMPS, UNIFORM, VARYING, Node, degree, substitute, switch_test, uses, walk
from proxflow.expressions.intervals import feature_of, is_divided
from proxflow.models.system import System
from proxflow.paths.transients import transient_cells

_SAMPLES = 2**16
"""The times at which a function is first read, in search of zeros and of narrow features."""
_MOST_SWITCHES = 200_000
_MOST_DIPS = 4096
"""Only so many of the lowest dips are searched for a hidden window."""
_MOST_POLES = 64
_SLIVER = 2.0**-48
"""Of the span: how close the steps go to a pole. The integral of 1/√t within it is 1e-7 of the whole."""
_OfTime = Callable[[Array], Array]


class Forcing:
    """The times that the grid must respect.

    A step must end at each of the `breaks`: the `switches`, and times that close in on `poles` and transients.
    """

    def __init__(self, system: System, start: float, end: float) -> None:
        self._system = system
        self._start = start
        self._end = end
        roots = [*system.drift, *system.amplitudes, *system.rules.watched]
        roots += system.mean_field.terms if system.mean_field else []
        timed = self._timed_nodes(roots) if end > start and system.depends_on_time(roots) else {}
        self.switches = _merged(
            np.concatenate([[], *(_rows_of(node) for node in timed if node.op == "search")]), start, end
        )
        self._rows = len(self.switches)
        # Inner switches come first, since an outer one can lie in a narrow window beside them.
        for test in dict.fromkeys(test for node in timed if (test := switch_test(node)) is not None):
            self.switches = _merged(np.r_[self.switches, self._zeros(test)], start, end)
        divisors = pole_factors([*system.drift, *system.amplitudes]) if timed else []
        self._divisors = {node: self._roots(node) for node in divisors if node in timed}
        self.poles = np.unique(np.concatenate([[], *self._divisors.values()]))
        if len(self.poles) > _MOST_POLES:
            raise DivergedError(
                f"The equation divides by zero at t = {self.poles[0]:.6g}, and over {_MOST_POLES} times in all. "
                "Use an earlier last time, or guard the division with max()."
            )
        octaves = [pole + side * self._octaves(pole) for pole in self.poles for side in (-1, 1)]
        self.breaks = _merged(np.concatenate([self.switches, self.poles, *octaves]), start, end)
        self._transients, self.is_resolved = transient_cells(self._features(roots, timed), self.edges(start, end))
        self.breaks = _merged(np.r_[self.breaks, self._transients.ravel()], start, end)
        users = [node for node in walk(roots, UNIFORM) if node not in timed] if timed else []
        outermost = [*roots, *(arg for node in users for arg in node.args)]
        self._signals = [node for node in dict.fromkeys(outermost) if node in timed]

        self._overall = self._resolve(start, end)

    def edges(self, start: float, end: float) -> Array:
        """Two times, with the breaks between them."""
        inner = self.breaks[self.breaks.searchsorted(start, "right") : self.breaks.searchsorted(end)]
        return np.concatenate(([start], inner, [end]))

    def longest_step(self, start: float, end: float) -> float:
        """The longest step that sees nearly all the rise and fall of every signal between two times."""
        return self._overall if 16 * self._overall >= end - start else self._resolve(start, end)

    def time_scales(self, edges: Array) -> Array | float:
        """Between each two, that of a pole or a transient there. Steps must be short beside it."""
        scales: Array | float = np.inf
        if len(self.poles):
            distances = self.pole_distance(edges)
            scales = np.maximum(distances[1:], distances[:-1]) / 2
        if self._transients.size:
            middles = (edges[1:] + edges[:-1]) / 2
            starts, ends = self._transients[:, self._transients[0].searchsorted(middles) - 1]
            scales = np.minimum(scales, np.where((starts < middles) & (middles < ends), 2 * (ends - starts), np.inf))
        return scales

    def pole_distance(self, times: Array) -> Array:
        return np.abs(times[:, None] - self.poles).min(axis=1, initial=np.inf)

    def guarded(self, widening: float = 1.0) -> System:
        """The system with each divisor held at the size that it has a sliver of time from its zero."""
        system = self._system
        graph = self._system.graph
        guards = {}
        for node, poles in self._divisors.items():
            if len(poles):
                slivers = widening * np.array([self._octaves(pole)[0] for pole in poles])
                least = np.nanmax(np.abs(self._function(node)(np.r_[poles - slivers, poles + slivers])))
                guards[node] = graph.where(node.below(0), -graph.one, graph.one) * graph.greatest(abs(node), least)
        if not guards:
            return system
        return replace(
            system, drift=substitute(system.drift, guards), diffusion=[substitute(g, guards) for g in system.diffusion]
        )

    def _features(self, roots: list[Node], timed: dict[Node, None]) -> list[Node]:
        """A pole has steps of its own."""
        has_poles = bool(len(self.poles))
        arguments = {node: one for node in (walk(roots, UNIFORM) if timed else ()) if (one := feature_of(node))}
        found = [node for node, argument in arguments.items() if self._is_signal(argument)]
        return [node for node in found if not (has_poles and is_divided(node))]

    def _is_signal(self, node: Node) -> bool:
        return node.rank == UNIFORM and node in self._timed_nodes([node]) and uses([node], [node.graph.time])

    def _octaves(self, pole: float) -> Array:
        """Distances from a pole that double, from a sliver up to a 32nd of the span."""
        span = self._end - self._start
        depth = np.log2(span / max(span * _SLIVER, 256 * np.spacing(abs(pole))))
        return span * 2.0 ** -np.arange(max(int(depth), 5), 4, -1)

    def _roots(self, divisor: Node) -> Array:
        """Its zeros, also at either end of the span or within rounding of it."""
        ends = np.array([self._start, self._end])
        function = self._function(divisor)
        slivers = np.array([self._octaves(self._start)[0], -self._octaves(self._end)[0]])
        on_end = np.abs(function(ends)) < np.abs(function(ends + slivers)) / 2
        zeros = self._zeros(divisor)
        zeros = _merged(zeros, *(ends + slivers))
        return np.r_[ends[on_end], zeros]

    def _resolve(self, start: float, end: float) -> float:
        longest = end - start
        switches = self.edges(start, end)[1:-1]
        if not self._signals:
            return longest
        times = _scattered(start, end, _SAMPLES)
        times = np.insert(times, times.searchsorted(switches), switches)
        # The rise beside a pole would drown every other, and has steps of its own.
        calm = self.pole_distance(times) > (self._end - self._start) / 64
        for signal in self._signals:
            if self._rows and degree([signal], [self._system.graph.time]) <= 1:
                continue  # It is straight between two rows.
            values = finite(self._function(signal)(times))
            if not calm.all():
                values = np.interp(times, times[calm], values[calm]) if calm.any() else 0 * values
            whole = np.abs(np.diff(values)).sum()
            stride = _SAMPLES // 64
            forced = np.searchsorted(times, switches)
            forced = np.clip(np.r_[0, forced - 1, forced, forced + 1, len(times)], 0, len(times) - 1)
            while stride > 1 and _variation(values, stride, forced) < 0.9 * whole:
                stride //= 2
            if stride < _SAMPLES // 64:
                longest = min(longest, (end - start) * stride / _SAMPLES)
        return longest

    def _timed_nodes(self, roots: list[Node]) -> dict[Node, None]:
        graph = self._system.graph
        timed: dict[Node, None] = {graph.time: None, graph.middle: None}
        for node in walk(roots, UNIFORM):
            changing = [arg for arg in node.args if arg.rank >= UNIFORM]
            if node.rank < VARYING and changing and all(arg in timed for arg in changing):
                timed[node] = None
        return timed

    def _function(self, node: Node) -> _OfTime:
        table = Table([self._system.graph.time, self._system.graph.middle], [node])
        return lambda times: table(np.stack([times.ravel()] * 2))[0].reshape(times.shape)

    def _zeros(self, test: Node) -> Array:
        """Where a function of time changes sign, to the last bit."""
        function = self._function(test)
        count = _SAMPLES
        while True:
            times = np.r_[self._start, _scattered(self._start, self._end, count), self._end]
            values = function(times)
            changes = np.count_nonzero(np.diff(np.sign(np.nan_to_num(values))))
            if changes > _MOST_SWITCHES + 2 * self._rows:
                raise SolveError(
                    f"The equation switches more than {_MOST_SWITCHES:,} times. Use an earlier last time.",
                    "step_not_found",
                )
            if changes < count / 16 + 2 * self._rows:
                break
            count *= 8
        inner = self.switches if any(node.op in ("search", *JUMPS) for node in walk([test], UNIFORM)) else np.empty(0)
        sides = [inner + side * 8 * np.spacing(np.abs(inner)) for side in (-1, 1)]
        times = np.sort(np.concatenate([times, _dips(function, times, values), *sides]))
        signs = np.sign(np.nan_to_num(function(times)))
        before = np.flatnonzero(np.diff(signs))
        low = times[before]
        high = times[before + 1]
        for _ in range(64):
            middle = low + (high - low) / 2
            same = np.sign(np.nan_to_num(function(middle))) == signs[before]
            low = np.where(same, middle, low)
            high = np.where(same, high, middle)
        return high


def _rows_of(search: Node) -> Array:
    """The times of an input."""
    return search.graph.tables[int(search.args[1].value) : int(search.args[2].value)]


def _scattered(start: float, end: float, count: int) -> Array:
    """One time in each of `count` slots, unevenly placed so that no period can hide between them."""
    return start + (end - start) * (_usual_slots() if count == _SAMPLES else _slots(count))


def _slots(count: int) -> Array:
    return np.asarray((np.arange(count) + golden_sequence(count) * 0.5 + 0.25) / count)


@cache
def _usual_slots() -> Array:
    """They are kept, since they take longer to make than most signals take to read."""
    return _slots(_SAMPLES)


def _dips(function: _OfTime, times: Array, values: Array) -> Array:
    """The bottoms of the dips towards zero, where a window narrower than the samples may lie."""
    size = np.r_[np.inf, np.abs(values), np.inf]
    lowest = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]))
    lowest = lowest[np.argsort(size[lowest + 1])[:_MOST_DIPS]]
    low = times[np.maximum(lowest - 1, 0)]
    high = times[np.minimum(lowest + 1, len(times) - 1)]
    for _ in range(14):
        probes = np.linspace(low, high, 17, axis=1)
        best = np.argmin(function(probes) * np.sign(values[lowest, None]), axis=1)
        low, high = (probes[np.arange(len(best)), np.clip(best + side, 0, 16)] for side in (-1, 1))
    return (low + high) / 2


def _merged(times: Array, start: float, end: float) -> Array:
    """Sorted, inside the span, and without those that differ only by rounding."""
    if not len(times):
        return times
    times = np.unique(times[(times > start) & (times < end)])
    return times[np.diff(times, prepend=start) > 16 * np.spacing(np.abs(times))]


def _variation(values: Array, stride: int, forced: Array) -> float:
    """The rise and fall that samples `stride` apart see, on the worse of two offsets."""
    picks = (np.union1d(np.arange(offset, len(values), stride), forced) for offset in (0, stride // 2))
    return min(np.abs(np.diff(values[pick])).sum() for pick in picks)
