"""The Kalman filter's compiled forward pass. A timed event or a `then` is one more move, with no noise."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import DivergedError
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import CONSTANT, Node, substitute, uses
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.gaussians.square_root import Gaussians
from proxflow.kernels import kalman
from proxflow.kernels.givens import FORK, INSTANT, JOIN, MOVE, WHOLE
from proxflow.kernels.kalman import FIRST_SENSOR, FactorCache, Moves
from proxflow.paths.planning.analysis import Analysis
from proxflow.requests.scenario import Scenario
from proxflow.sequential.passes.base import DeclinedError, ForwardPass, Steps, errors_of
from proxflow.sequential.timeline import ARRIVAL, EVENTS, THEN, Marks, postponed_times

_STRETCH_WORK = 3e7
"""Steps times the cube of an array's size, between two chances to cancel. They take some tens of milliseconds."""


class _TimedMoves(NamedTuple):
    """Moves, with their place in the order at one instant."""

    rank: int
    times: Array
    kinds: Array | int
    moves: Moves


class KalmanPass(ForwardPass):
    """A linear model as matrices. Its owner may change their entries, and run it again."""

    def __init__(
        self,
        scenario: Scenario,
        analysis: Analysis,
        flow: LinearFlow,
        law: Gaussians,
        marks: Marks,
        end: float,
        most: int,
    ) -> None:
        """Declines if an array would have over `most` numbers."""
        sensors = scenario.sensors
        size = scenario.system.dimension
        joint = 2 * size + max(len(one.labels) for one in sensors)
        super().__init__(scenario, law, marks, WHOLE + 1, joint, most)
        self._run = analysis.run
        self.edges = np.union1d(analysis.breaks[analysis.breaks <= end], scenario.reading_times)
        flows, forks = _flows(flow, self.edges, scenario.reading_times[-1], marks, bool(law.past), most)
        steps, self.moves = _joined(chain(flows, _resets(scenario, end, most)), most)
        maps = [_affine(errors_of(one).function, one.states, one.symbols, one.known, most) for one in sensors]
        self.readings = self.read_sensors([len(matrices) for matrices, _ in maps])
        self.matrices = np.zeros((len(self.readings.errors), self.width, size))
        self.offsets = np.zeros((self.count, self.width))
        for span, (matrices, offsets) in zip(self.spans.values(), maps, strict=True):
            forms = self.readings.forms[span]
            self.matrices[forms[0] : forms[-1] + 1, : matrices.shape[1]] = matrices
            self.offsets[span, : matrices.shape[1]] = offsets
        slots = FIRST_SENSOR + len(sensors)
        shapes = (slots, size, size), (slots, self.width, size), (slots, joint, joint)
        self._cache = FactorCache(np.full(slots, -1), *map(np.zeros, shapes))
        steps.insert(0, Steps(ARRIVAL, forks, FORK, np.zeros(len(forks), int)))
        self._stretches = self.stretches(steps, int(_STRETCH_WORK / (joint + 4) ** 3) + 1)

    def run_from(self, law: Gaussians) -> bool:
        """Returns False if an exact reading may repeat what is known."""
        self.begin(law)
        self._cache.forms.fill(-1)
        model = self.moves, self.readings, (self.matrices, self.offsets)
        for kinds, places, time in self._stretches:
            if not kalman.forward_pass(kinds, places, self.beliefs, *model, self.innovations, self._cache):
                return False
            self.report(time, self._run)
        return True


def _flows(
    flow: LinearFlow, edges: Array, last: float, marks: Marks, smooths: bool, most: int
) -> tuple[list[_TimedMoves], Array]:
    """The equation's moves between the edges and along the history's branches, and the times at which those fork.

    Those up to the `last` reading are found by themselves, so that nothing else changes the likelihood's last digit.
    """

    def between(starts: Array, ends: Array, kinds: Array | int) -> _TimedMoves:
        with suppress(DivergedError):
            if found := flow.steps(starts, ends, most):
                (flows, shifts, noises), forms = found
                return _TimedMoves(ARRIVAL, ends, kinds, Moves(flows, noises, forms, shifts))
        raise DeclinedError

    starts, ends, forks, joins = _branches(edges, marks.times, smooths)
    kinds = np.full(len(edges), MOVE)
    kinds[joins] = JOIN
    cut = edges.searchsorted(last)
    groups = [between(starts, ends, INSTANT)] if len(starts) else []
    groups.append(between(edges[:cut], edges[1 : cut + 1], kinds[1 : cut + 1]))
    if cut + 1 < len(edges):
        groups.append(between(edges[cut:-1], edges[cut + 1 :], kinds[cut + 1 :]))
    return groups, forks


def _branches(edges: Array, marks: Array, smooths: bool) -> tuple[Array, Array, Array, Array]:
    """The starts and the ends of the moves to marks between edges, each branch's first time, and its last edge's index.

    A smoother's branch goes on to that edge, to relate it to its past.
    """
    places = edges.searchsorted(marks)
    is_between = edges[places] > marks
    ends = marks[is_between]
    places = places[is_between]
    starts = edges[places - 1]
    starts[1:] = np.maximum(starts[1:], ends[:-1])
    is_first = starts == edges[places - 1]
    forks = ends[is_first]
    joins = places[is_first]
    if smooths:
        starts = np.append(starts, ends[np.roll(is_first, -1)])
        ends = np.append(ends, edges[joins])
    return starts, ends, forks, joins


def _resets(scenario: Scenario, end: float, most: int) -> Iterator[_TimedMoves]:
    """Leaves out those that the first law has had, and a `then` at the end, which follows the output there."""
    system = scenario.system
    start = scenario.request.start_time
    for event in system.rules.events:
        if event.resets and event.times is not None:
            waits = start in postponed_times(scenario) and event.name not in system.rules.fired_at_start
            is_ahead = event.times >= start if waits else event.times > start
            if len(times := np.unique(event.times[is_ahead & (event.times <= end)])):
                nodes = [event.resets.get(index, state) for index, state in enumerate(system.states)]
                jumps = _jumps(nodes, system.states, system.uniform, np.c_[times, times], most)
                yield _TimedMoves(EVENTS, times, MOVE, jumps)
    for sensor in scenario.sensors:
        if sensor.resets and (rows := sensor.times < end).any():
            jumps = _jumps(sensor.new_states, sensor.states, sensor.symbols, sensor.known[rows], most)
            yield _TimedMoves(THEN, sensor.times[rows], MOVE, jumps)


def _jumps(nodes: Sequence[Node], states: Sequence[Node], symbols: Sequence[Node], known: Array, most: int) -> Moves:
    flows, shifts = _affine(nodes, states, symbols, known, most)
    forms = np.arange(len(known)) % len(flows)
    return Moves(flows, np.zeros(flows.shape), forms, shifts + np.zeros((len(known), 1)))


def _affine(
    nodes: Sequence[Node], states: Sequence[Node], symbols: Sequence[Node], known: Array, most: int
) -> tuple[Array, Array]:
    """The matrices and the offsets of linear expressions: one for all the rows of what is known, or one for each."""

    def by_row(entries: list[Node]) -> Array:
        if all(entry.rank == CONSTANT for entry in entries):
            return np.array([[entry.value for entry in entries]], float)
        # Slopes that still name a state cancel only in value.
        if uses(entries, states) or len(entries) * len(known) > most:
            raise DeclinedError
        return Table(symbols, entries)(known.T).T

    slopes, offsets = map(by_row, affine_parts(nodes, states))
    return slopes.reshape(-1, len(nodes), len(states)), offsets


def affine_parts(nodes: Sequence[Node], states: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The slopes, row by row, and the values at 0."""
    slopes = [entry for row in jacobian(nodes, states) for entry in row]
    return slopes, substitute(nodes, dict.fromkeys(states, states[0].graph.zero))


def _joined(groups: Iterable[_TimedMoves], most: int) -> tuple[list[Steps], Moves]:
    """Puts the moves of all the groups into one set of arrays."""
    steps = []
    parts = []
    first = first_form = 0
    for rank, times, kinds, moves in groups:
        steps.append(Steps(rank, times, kinds, np.arange(first, first + len(times))))
        parts.append(moves._replace(forms=moves.forms + first_form))
        first += len(times)
        first_form += len(moves.flows)
        size = moves.shifts.shape[1]
        if max(first * size, first_form * size**2) > most:
            raise DeclinedError
    return steps, Moves(*(np.ascontiguousarray(np.concatenate(part)) for part in zip(*parts, strict=True)))
