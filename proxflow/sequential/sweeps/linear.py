"""The Kalman filter's sweep. A timed event or a `then` is one more move, with no noise."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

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
from proxflow.kernels.kalman import FIRST_SENSOR, Memory, Moves
from proxflow.paths.planning.analysis import Analysis
from proxflow.requests.scenario import Scenario
from proxflow.sequential.sweeps.base import MOST_NUMBERS, DeclinedError, Steps, Sweep, errors_of
from proxflow.sequential.timeline import ARRIVAL, EVENTS, THEN, Marks, postponed_times

_STRETCH_WORK = 3e7
"""Steps times the cube of an array's size, between two chances to cancel."""


class LinearSweep(Sweep):
    def __init__(
        self, scenario: Scenario, analysis: Analysis, flow: LinearFlow, law: Gaussians, marks: Marks, end: float
    ) -> None:
        """The analysis must have the times of the readings among its breaks."""
        size, sensors = scenario.system.dimension, scenario.sensors
        joint, slots = 2 * size + max(len(one.labels) for one in sensors), FIRST_SENSOR + len(sensors)
        super().__init__(scenario, law, marks, WHOLE + 1, joint)
        self.edges = analysis.breaks[analysis.breaks <= end]
        flows, forks = _flows(flow, self.edges, scenario.reading_times[-1], marks, bool(law.past))
        steps, self.moves = _joined([*flows, *_resets(scenario, end)])
        maps = [_affine(errors_of(one).function, one.states, one.symbols, one.known) for one in sensors]
        self.readings, self.offsets = self.rows([len(own) for own, _ in maps]), np.zeros((self.count, self.width))
        self.matrices, forms = np.zeros((len(self.readings.errors), self.width, size)), self.readings.forms
        for span, (own, shifts) in zip(self.spans.values(), maps, strict=True):
            self.matrices[forms[span.start] : forms[span.stop - 1] + 1, : own.shape[1]] = own
            self.offsets[span, : own.shape[1]] = shifts
        shapes = (slots, size, size), (slots, self.width, size), (slots, joint, joint)
        self._memory, self._run = Memory(np.full(slots, -1), *map(np.zeros, shapes)), analysis.run
        self._stretches = self.stretches(
            [Steps(ARRIVAL, forks, FORK, np.zeros(len(forks), int)), *steps], int(_STRETCH_WORK / (joint + 4) ** 3) + 1
        )

    def run_from(self, law: Gaussians) -> bool:
        """False if an exact reading may repeat what is known."""
        self.begin(law)
        self._memory.forms[:], linear = -1, (self.matrices, self.offsets)
        for kinds, places, time in self._stretches:
            if not kalman.sweep(
                kinds, places, self.beliefs, self.moves, self.readings, linear, self.found, self._memory
            ):
                return False
            self.report(time, self._run)
        return True


Timed = tuple[int, Array, Array | int, Moves]
"""Moves, with their rank at an instant, their times and their kinds."""


def _flows(flow: LinearFlow, edges: Array, last: float, marks: Marks, smooths: bool) -> tuple[list[Timed], Array]:
    """With the times at which a branch first leaves the edges.

    Those up to the `last` reading are found by themselves, so that nothing else changes the likelihood's last digit.
    """
    places = edges.searchsorted(marks.times)
    times, places = (part[edges[places] > marks.times] for part in (marks.times, places))
    is_first = np.diff(places, prepend=0) > 0
    starts, forks, joins = np.where(is_first, edges[places - 1], np.roll(times, 1)), times[is_first], places[is_first]
    if smooths:
        starts, times = np.append(starts, times[np.roll(is_first, -1)]), np.append(times, edges[joins])
    kinds, cut = np.full(len(edges), MOVE), edges.searchsorted(last)
    kinds[joins] = JOIN
    groups = [
        (starts, times, np.full(len(times), INSTANT)),
        (edges[:cut], edges[1 : cut + 1], kinds[1 : cut + 1]),
        (edges[cut:-1], edges[cut + 1 :], kinds[cut + 1 :]),
    ]
    wanted = (group for index, group in enumerate(groups) if len(group[0]) or index == 1)
    return [(ARRIVAL, ends, kinds, _moves(flow, starts, ends)) for starts, ends, kinds in wanted], forks


def _moves(flow: LinearFlow, starts: Array, ends: Array) -> Moves:
    with suppress(DivergedError):
        if found := flow.steps(starts, ends, MOST_NUMBERS):
            (flows, shifts, noises), forms = found
            return Moves(flows, noises, forms, shifts)
    raise DeclinedError


def _resets(scenario: Scenario, end: float) -> Iterator[Timed]:
    """After those that the first law has had, and without a `then` at the end, which follows the output there."""
    system, start = scenario.system, scenario.request.start_time
    for event in system.rules.events:
        if event.resets and event.times is not None:
            waits = start in postponed_times(scenario) and event.name not in system.rules.fired_at_start
            times = np.unique(
                event.times[((event.times >= start) if waits else (event.times > start)) & (event.times <= end)]
            )
            nodes = [event.resets.get(index, state) for index, state in enumerate(system.states)]
            if len(times):
                yield EVENTS, times, MOVE, _jumps(nodes, system.states, system.uniform, np.c_[times, times])
    for sensor in scenario.sensors:
        if sensor.resets and (rows := sensor.times < end).any():
            yield (
                THEN,
                sensor.times[rows],
                MOVE,
                _jumps(sensor.new_states, sensor.states, sensor.symbols, sensor.known[rows]),
            )


def _jumps(nodes: Sequence[Node], states: Sequence[Node], symbols: Sequence[Node], known: Array) -> Moves:
    flows, shifts = _affine(nodes, states, symbols, known)
    forms = np.arange(len(known)) % len(flows)
    return Moves(flows, np.zeros(flows.shape), forms, shifts + np.zeros((len(known), 1)))


def _affine(
    nodes: Sequence[Node], states: Sequence[Node], symbols: Sequence[Node], known: Array
) -> tuple[Array, Array]:
    """The matrices and the offsets of linear expressions: one for all the rows of what is known, or one for each."""

    def by_row(entries: list[Node]) -> Array:
        if uses(entries, states):  # Its slopes cancel only in value.
            raise DeclinedError
        if all(entry.rank == CONSTANT for entry in entries):
            return np.array([[entry.value for entry in entries]], float)
        return Table(symbols, entries)(known.T).T

    slopes, offsets = map(by_row, affine_parts(nodes, states))
    return slopes.reshape(-1, len(nodes), len(states)), offsets


def affine_parts(nodes: Sequence[Node], states: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The slopes, row by row, and the values at 0."""
    slopes = [entry for row in jacobian(nodes, states) for entry in row]
    return slopes, substitute(nodes, dict.fromkeys(states, states[0].graph.zero))


def _joined(groups: list[Timed]) -> tuple[list[Steps], Moves]:
    steps, parts, first, first_form = [], [], 0, 0
    for rank, times, kinds, moves in groups:
        steps.append(Steps(rank, times, kinds, np.arange(first, first + len(times))))
        parts.append(moves._replace(forms=moves.forms + first_form))
        first, first_form = first + len(times), first_form + len(moves.flows)
    return steps, Moves(*(np.ascontiguousarray(np.concatenate(part)) for part in zip(*parts, strict=True)))
