"""The Fokker-Planck equation ∂p/∂t = −∂(fp)/∂x + ∂²(g²p/2)/∂x² of one state, by finite volumes.

Each interval is solved on some cells and on their halves. Richardson's extrapolation joins the two, and their gap says
whether the cells must be finer. Cells are given by `marks`, which are their faces and their centres in turn.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, softmax

from proxflow.common.arrays import Array, finite
from proxflow.expressions.assembler import Table as Tape
from proxflow.expressions.graph import Node, degree, uses
from proxflow.models.edges import Kind
from proxflow.paths.planning.analysis import Analysis
from proxflow.sequential.grids.chain import BeyondGridError, Chain, Segment
from proxflow.sequential.grids.layout import Bound, Layout
from proxflow.sequential.grids.line import Focus, GridLaw, Line
from proxflow.sequential.grids.table import Table, tabulate
from proxflow.sequential.grids.traces import BackwardStep

_GAP = 0.02
"""The most by which the two log densities may differ, on average. The extrapolation is then right to about 1e-4."""
_ROUGH_GAP = 0.2
"""Past this, mass at an open end may be the coarse cells' own doing."""
_MASS_WEIGHT = 10
"""An error in the total mass counts so many times. Extrapolation does not mend what a singular edge does to it."""
_DEPTH = 50.0
"""The cells first leave room for this fall of the log density."""
_MOST_DEPTH = 600.0
"""They never leave room for more, since floating point ends near 700."""
_LEAK = 1e-9
"""The most mass in the last cells at an open end."""
_LEAST_MASS = 1e-250
"""A cell with less counts as empty, well before its mass underflows."""
_STEPS = 4
"""The coarsest level takes so many steps in time, if the coefficients change smoothly."""
_BULK = 1e-4
"""A smoothed law must be resolved where it has over this share of its largest mass."""
_CELLS_PER_WIDTH = 2
"""So many coarse cells span the width of a smoothed law."""
_REACH = 14
"""The law cannot have come from further than this multiple of the noise."""
_MOST_CELLS = 20_000
"""The way back has at most so many coarse cells for the law."""
_MOST_TRACED = 1000
"""It has fewer for the paths, since the law is then held at every step."""


class Interval(NamedTuple):
    """How one interval was solved, so that a smoother can go back over it."""

    law: GridLaw
    edges: Array
    marks: Array
    level: int
    is_smooth: bool
    instants: Array


class Diffusion:
    """It moves the density of a noisy state forwards, and for a smoother backwards."""

    def __init__(self, analysis: Analysis, line: Line) -> None:
        system = analysis.system
        self._forcing = analysis.forcing
        self._run = analysis.run
        noise = system.diffusion[line.state]
        nodes = [system.drift[line.state], system.graph.dot(noise, noise) / 2]
        self._line = line
        self._program = system.program(nodes)
        self.is_polynomial = degree(nodes, system.states) < np.inf
        self._varies = system.depends_on_time(nodes)
        self._is_stepwise = not uses(nodes, [system.graph.time])
        self.bounds = _bounds(analysis, line.state)
        self._level = 0
        """How often the first cells are halved. The next interval begins from the last one's."""
        self.latest: list[Interval] = []
        """The last one, for a smoother."""

    def forward(self, law: GridLaw, end: float, instants: Array, focus: Focus | None) -> tuple[GridLaw, Array]:
        """Returns the law, and a row of the mean and the variance for each of the instants on the way."""
        depth = _DEPTH
        edges = self._forcing.edges(law.time, end)
        while True:
            self._run.report()
            layout = Layout(law, end - law.time, partial(self.extremes, _sampled(edges)), self.bounds, depth)
            marks = layout.marks(self._level)
            is_smooth = layout.is_smooth(marks)
            (coarse, rough), (fine, close) = (
                self._solve(law, own, is_smooth, self._steps(edges, self._level + halving), instants)
                for halving, own in enumerate((marks[::2], marks))
            )
            table, gaps = _extrapolated(coarse, fine)
            error, leak = _errors(table, gaps, layout.is_closed, focus)
            after, total = GridLaw.of_table(end, _to_the_ends(table, marks, layout.is_closed))
            error += _MASS_WEIGHT * abs(total)
            if error < _GAP and leak < _LEAK:
                self.latest = [Interval(law, edges, marks, self._level, is_smooth, instants)]
                self._level = max(self._level - (error < _GAP / 6), 0)
                return after, close + (close - rough) / 3
            if leak < _LEAK or not error < _ROUGH_GAP:
                self._level += 1
            elif (depth := 2.2 * depth) > _MOST_DEPTH:
                raise BeyondGridError("it goes further into its tails than numbers reach")

    def backward(
        self, interval: Interval, smoothed: GridLaw
    ) -> tuple[GridLaw, Array, Array, Callable[[], BackwardStep]]:
        """Takes the smoothed law from an interval's end to its start. Returns the instants and their moments too."""
        law = interval.law
        level = interval.level
        later = smoothed.table
        widths = np.interp(smoothed.points, later.nodes, later.widths()) if later else 0.0
        marks = self._resolving(interval, smoothed, widths, _MOST_CELLS)
        (way, coarse, rough), (_, fine, close) = (
            self._pulled_back(interval, own, level + halving, smoothed)
            for halving, own in enumerate((marks[::2], marks))
        )
        ratios = _to_the_ends(_extrapolated(coarse, fine)[0], marks, (True, True))
        if (table := law.table) is None:
            logs = np.log(law.masses) + ratios.at(law.points)
            earlier = law._replace(masses=softmax(logs))
        else:
            inside = (table.nodes > ratios.nodes[0]) & (table.nodes < ratios.nodes[-1])
            nodes = table.nodes if marks is interval.marks or inside.sum() > len(ratios.nodes) else ratios.nodes
            if not (found := tabulate(lambda values: table.at(values) + ratios.at(values), nodes)):
                raise BeyondGridError("later observations point beyond it")
            earlier, _ = GridLaw.of_table(law.time, found)

        def backward_step() -> BackwardStep:
            traced = self._resolving(interval, smoothed, 0.0, _MOST_TRACED)
            return way if traced is marks else self._pulled_back(interval, traced[::2], level, smoothed)[0]

        return earlier, interval.instants, close + (close - rough) / 3, backward_step

    def coefficients(self, values: Array, times: Array) -> Array:
        """Returns the drift f and the spreading g²/2. Each, like the state's `values`, has a row for each time."""
        points = self._line.points(values.ravel()).reshape(-1, *values.shape).swapaxes(0, 1)
        return self._program.along(points, np.array([times, times])).swapaxes(0, 1)

    def extremes(self, times: Array, values: Array) -> tuple[Array, Array, Array]:
        """Returns the least and the greatest drift over the times, and the greatest spreading."""
        if not self._varies:
            drift, spreading = self._at(values, times[0])
            return drift, drift, spreading
        drifts, spreadings = self.coefficients(np.tile(values, (len(times), 1)), times)
        return drifts.min(axis=0), drifts.max(axis=0), spreadings.max(axis=0)

    def _at(self, values: Array, time: float) -> Array:
        return self._program(self._line.points(values), np.array([time, time]))

    def _solve(self, law: GridLaw, marks: Array, is_smooth: bool, steps: Array, instants: Array) -> tuple[Table, Array]:
        """The log density at the centres after the steps, and the moments at the instants."""
        faces = marks[::2]
        centres = marks[1::2]
        segments = self._segments(law, marks, is_smooth, steps, instants)
        masses = segments[-1].moved()
        moments = [_moments(centres, segment.masses) for segment in segments if segment.start in instants]
        first, last = np.flatnonzero(masses > _LEAST_MASS)[[0, -1]]
        if last - first < 4:
            raise BeyondGridError("it gathers at a point")
        logs = np.log(np.maximum(masses, _LEAST_MASS) / np.diff(faces))
        return Table(centres[first : last + 1], logs[first : last + 1]), np.array(moments).reshape(-1, 2)

    def _segments(self, law: GridLaw, marks: Array, is_smooth: bool, steps: Array, instants: Array) -> list[Segment]:
        """Returns one for each step, or for each of its parts between instants."""
        masses = _resampled(law.table, marks[::2], marks[1::2]) if is_smooth and law.table else deposited(law, marks)
        segments: list[Segment] = []
        for start, end in pairwise(steps.tolist()):
            chain = self._chain(marks, (start + end) / 2)
            inner = instants[(instants > start) & (instants < end)]
            for first, last in pairwise([start, *inner.tolist(), end]):
                segments.append(Segment(chain, first, last, segments[-1].moved() if segments else masses))
        return segments

    def _pulled_back(
        self, interval: Interval, marks: Array, level: int, smoothed: GridLaw
    ) -> tuple[BackwardStep, Table, Array]:
        """Returns the log ratio of the smoothed law to the filtered one at the start, and the instants' moments too."""
        law = interval.law
        instants = interval.instants
        centres = marks[1::2]
        segments = self._segments(law, marks, interval.is_smooth, self._steps(interval.edges, level), instants)
        after = deposited(smoothed, marks)
        moments = []
        ratios = finite(after / segments[-1].moved())
        for segment in reversed(segments):
            ratios = segment.pulled_back(ratios)
            moments += [_moments(centres, ratios * segment.masses)] * (segment.start in instants)
        before = ratios * segments[0].masses
        logs = np.log(np.maximum(ratios, _LEAST_MASS))
        backward_step = BackwardStep(segments, marks[::2], before / before.sum(), after)
        return backward_step, Table(centres, logs), np.array(moments[::-1]).reshape(-1, 2)

    def _resolving(self, interval: Interval, smoothed: GridLaw, widths: Array | float, most: int) -> Array:
        """Cells for a law of these widths, where the noise over the interval does not blur it more than that.

        The filter's own are too coarse only over a short time, and the cells far from the law are then left out.
        """
        marks = interval.marks
        edges = interval.edges
        is_bulk = smoothed.masses > _BULK * smoothed.masses.max()
        least, greatest, spreading = self.extremes(_sampled(edges), smoothed.points)
        span = edges[-1] - edges[0]
        cells = np.interp(smoothed.points, marks[2::4], np.diff(marks[::4]))
        noise = np.sqrt(2 * span * spreading)
        if not (parts := np.ceil((_CELLS_PER_WIDTH * cells / np.fmax(noise, widths))[is_bulk].max())) > 1:
            return marks
        reach = _REACH * noise + 2 * span * np.maximum(-least, greatest)
        first, last = marks[::4].searchsorted([np.nanmin(smoothed.points - reach), np.nanmax(smoothed.points + reach)])
        first = max(first - 2, 0)
        last = min(last + 1, len(marks) // 4)
        count = max(int(min(parts * (last - first), most)), last - first)
        return np.interp(np.linspace(4 * first, 4 * last, 4 * count + 1), np.arange(len(marks)), marks)

    def _steps(self, edges: Array, level: int) -> Array:
        if self._is_stepwise:
            return edges
        longest = min(self._forcing.longest_step(edges[0], edges[-1]), (edges[-1] - edges[0]) / _STEPS)
        return divided(edges, longest, level)

    def _chain(self, marks: Array, time: float) -> Chain:
        """No mass passes the first and the last face."""
        up, down = transition_rates(marks, *self._at(marks[1:-1], time))
        return Chain(np.r_[up, 0] + np.r_[0, down], np.array([np.r_[0, up], np.zeros(len(up) + 1), np.r_[down, 0]]))


def _sampled(edges: Array) -> Array:
    """Returns a few times within an interval, unevenly placed so that no period lines up with them."""
    return np.asarray(edges[0] + (edges[-1] - edges[0]) * np.array([0.03, 0.38, 0.65, 0.97]))


def divided(edges: Array, longest: float, level: int) -> Array:
    """Returns the ends of steps up to `longest` between the edges, each halved `level` times."""
    counts = np.ceil(np.diff(edges) / longest * (1 - 1e-9)).astype(np.int64) * 2**level
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], edges)


def transition_rates(marks: Array, drift: Array, spreading: Array) -> tuple[Array, Array]:
    """Returns the rates from each cell to the one above, and back, by the flux of Scharfetter and Gummel (1969).

    With q = pg²/2, the flux between centres h apart is (B(−P) q₀ − B(P) q₁)/h. There B(z) = z/(eᶻ − 1), and the Péclet
    number P is ∫2f/g² dx, by Simpson's rule. Along the last axis, `marks` are faces and centres in turn, and the drift
    f and the `spreading` g²/2 are read at all but the outer two.
    """
    ratios = drift / spreading
    gaps = np.diff(marks[..., 1::2])
    peclet = (ratios[..., :-2:2] + 4 * ratios[..., 1::2] + ratios[..., 2::2]) / 6 * gaps
    if not np.isfinite(peclet).all():
        raise BeyondGridError("the noise vanishes on it, or the equation is not finite")
    flows = spreading[..., ::2] / np.diff(marks[..., ::2])
    return flows[..., :-1] / (gaps * exprel(-peclet)), flows[..., 1:] / (gaps * exprel(peclet))


def _bounds(analysis: Analysis, state: int) -> list[Bound]:
    """The nearest wall or edge on each side of the start."""
    found = [Bound(-np.inf, False), Bound(np.inf, False)]
    middle = analysis.scenario.start.moments()[0][:, None]
    sides = [
        (wall.sign, Bound(wall.place.value, True)) for wall in analysis.system.rules.mirrors if wall.state == state
    ]
    for edge in analysis.scenario.edges:
        if edge.plane.states == (state,) and edge.plane.distances(middle)[0] >= 0:
            sign = int(edge.plane.weights[0])
            if edge.kind is Kind.REACHED and not _flows_in(analysis, edge.inflow, middle):
                raise BeyondGridError("paths can come to rest on an edge, or leave through it")
            sides.append((sign, Bound(sign * edge.plane.level + 0.0, edge.kind is not Kind.APPROACHED)))
    for sign, bound in sides:
        if sign * (bound.place - found[sign < 0].place) > 0:
            found[sign < 0] = bound
    return found


def _flows_in(analysis: Analysis, inflow: Node, point: Array) -> bool:
    system = analysis.system
    times = np.linspace(analysis.breaks[0], analysis.breaks[-1], 256)
    tape = Tape([*system.states, system.graph.time, system.graph.middle], [inflow])
    return bool((tape(np.vstack([np.tile(point, len(times)), times, times])) > 0).all())


def _moments(centres: Array, masses: Array) -> tuple[float, float]:
    return GridLaw(0.0, centres, masses / masses.sum()).moments()


def _resampled(table: Table, faces: Array, centres: Array) -> Array:
    masses = np.exp(table.at(centres)) * np.diff(faces)
    return masses / masses.sum()


def deposited(law: GridLaw, marks: Array) -> Array:
    """Shares out mass by quadratic splines. They add one variance wherever it lies, which extrapolation removes."""
    points = law.points
    masses = law.masses
    count = len(marks) // 2
    if law.table:
        nodes = law.table.nodes
        points, masses, _ = law.table.quadrature(np.union1d(nodes, marks[(marks > nodes[0]) & (marks < nodes[-1])]))
    places = np.interp(points, marks, np.arange(len(marks)) / 2 - 0.5)
    offsets = places - (nearest := np.rint(places))
    shares = np.array([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2])
    cells = (nearest.astype(np.int64) + np.arange(-1, 2)[:, None]).clip(0, count - 1)
    return np.bincount(cells.ravel(), (shares * masses).ravel(), count)


def _extrapolated(coarse: Table, fine: Table) -> tuple[Table, Array]:
    """Returns the log density at the coarse nodes, and the gap between the two there."""
    logs = fine.at(coarse.nodes)
    kept = np.isfinite(logs)
    gaps = (logs - coarse.logs)[kept]
    # Far in a tail the two can be too far apart to extrapolate from.
    return Table(coarse.nodes[kept], logs[kept] + gaps.clip(-3, 3) / 3), np.abs(gaps)


def _errors(table: Table, gaps: Array, closed: tuple[bool, bool], focus: Focus | None) -> tuple[float, float]:
    """The mean gap and the mass at the open ends, under the law or under it given the reading, whichever is worse."""
    logs = table.logs + np.log(np.gradient(table.nodes))
    rows = np.array([logs, logs + focus(table.nodes)] if focus else [logs])
    masses = np.nan_to_num(np.exp(rows - rows.max(axis=1, keepdims=True)))
    masses /= masses.sum(axis=1, keepdims=True) + 1e-300
    leaks = masses[:, :2].sum(axis=1) * (not closed[0]) + masses[:, -2:].sum(axis=1) * (not closed[1])
    return float((masses @ gaps).max()), float(leaks.max())


def _to_the_ends(table: Table, marks: Array, closed: tuple[bool, bool]) -> Table:
    """Adds nodes on the walls and edges that the table reaches."""
    nodes, logs = table
    if closed[0] and nodes[0] == marks[2]:
        logs = np.r_[_beyond(nodes[:3], logs[:3], marks[0]), logs]
        nodes = np.r_[marks[0], nodes]
    if closed[1] and nodes[-1] == marks[-3]:
        logs = np.r_[logs, _beyond(nodes[:-4:-1], logs[:-4:-1], marks[-1])]
        nodes = np.r_[nodes, marks[-1]]
    return Table(nodes, logs)


def _beyond(nodes: Array, logs: Array, place: float) -> float:
    """Extrapolates on the parabola through three nodes."""
    slopes = np.diff(logs) / np.diff(nodes)
    bend = (slopes[1] - slopes[0]) / (nodes[2] - nodes[0])
    return float(logs[0] + (place - nodes[0]) * (slopes[0] + (place - nodes[1]) * bend))
