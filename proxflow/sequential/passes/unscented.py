"""The unscented filter's compiled forward pass. It takes no resets, and only errors of fixed sizes above 0."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from proxflow.expressions.assembler import Assembler
from proxflow.expressions.graph import UNIFORM, substitute
from proxflow.gaussians.sigma_points import UnscentedFlow, standard_points
from proxflow.gaussians.square_root import Gaussians
from proxflow.kernels import unscented
from proxflow.kernels.givens import INSTANT, MOVE, NOW, Readings
from proxflow.kernels.jit import LANES
from proxflow.kernels.unscented import FIRST_KEPT, LARGEST, NONLINEARITY, SQUARES, STEPS, STOP, TIME, Schedule
from proxflow.kernels.unscented_points import PROBES, Tapes, Workspace
from proxflow.paths.planning.analysis import Analysis
from proxflow.requests.scenario import Scenario
from proxflow.sequential.passes.base import DeclinedError, Filtered, ForwardPass, Steps, errors_of, most_numbers, padded
from proxflow.sequential.timeline import ARRIVAL, Marks

_STRETCH = 64
"""Steps between two chances to cancel. Each may take thousands of pairs, and a call costs as much as one."""
Judge = Callable[[float, float, float], None]
"""A judge hears the time, the largest nonlinearity so far and the sum of their squares. It may raise."""


def unscented_pass(
    scenario: Scenario,
    analysis: Analysis,
    flow: UnscentedFlow,
    law: Gaussians,
    nonlinearity: float,
    marks: Marks,
    judge: Judge,
) -> Filtered:
    """Runs to the last reading."""
    system = analysis.system
    sensors = scenario.sensors
    size = scenario.system.dimension
    has_resets = any(one.resets for one in system.rules.events) or any(one.resets for one in sensors)
    if 2 * size + 1 + PROBES > LANES or has_resets:
        raise DeclinedError
    joint = 2 * size + max(size, system.noises, *(len(one.labels) for one in sensors))
    forward = ForwardPass(scenario, law, marks, FIRST_KEPT, joint, most_numbers(scenario))
    if _has_exact_values(readings := forward.read_sensors([1] * len(sensors))):
        raise DeclinedError
    steps, schedule = _schedule(scenario, analysis, forward, marks)
    tapes = _tapes(scenario, flow, schedule.known.shape[1])
    work = Workspace(
        scores=padded(standard_points(size)[None], 1, size, LANES)[0],
        residuals=np.zeros((max(size, forward.width), PROBES)),
        image=np.zeros((forward.width, 2 * size)),
        noise=np.zeros((size, tapes.noises if tapes.is_additive else size)),
        joint=np.zeros((joint, joint)),
        halves=np.zeros((size, 2 * size + 1)),
        whole=np.zeros((size, 2 * size + 1)),
    )
    by_slot = np.zeros((len(forward.beliefs.means), TIME + 1))
    totals = by_slot[NOW]
    totals[[NONLINEARITY, SQUARES]] = nonlinearity, nonlinearity**2
    totals[[STOP, TIME]] = scenario.request.start_time
    forward.begin(law)
    for kinds, places, time in forward.stretches([steps], _STRETCH):
        is_done = unscented.forward_pass(
            kinds, places, forward.beliefs, by_slot, tapes, schedule, readings, forward.innovations, work
        )
        judge(time, totals[LARGEST], totals[SQUARES])
        if not is_done:
            raise DeclinedError
        forward.report(time, analysis.run)
    filtered = forward.result(np.vstack([by_slot[FIRST_KEPT:], totals])[:, [NONLINEARITY, SQUARES]])
    flow.steps += int(totals[STEPS])
    return filtered


def _has_exact_values(readings: Readings) -> bool:
    return bool(((np.abs(readings.errors).sum(axis=2) == 0)[readings.forms] & ~np.isnan(readings.values)).any())


def _schedule(scenario: Scenario, analysis: Analysis, forward: ForwardPass, marks: Marks) -> tuple[Steps, Schedule]:
    outputs = analysis.times[analysis.times <= scenario.reading_times[-1]]
    stops = np.union1d(np.append(scenario.request.start_time, outputs), scenario.reading_times)
    edges = np.union1d(stops, marks.times)
    times = edges[1:]
    before = stops.searchsorted(times) - 1
    starts = np.array([edges[:-1], stops[before]])
    longest = np.full(starts.shape, analysis.longest)
    for row, column in np.argwhere(longest < times - starts).tolist():
        longest[row, column] = analysis.forcing.longest_step(starts[row, column], times[column])
    known = np.zeros((forward.count, max(len(one.symbols) for one in scenario.sensors)))
    periods = np.zeros((len(scenario.sensors), forward.width))
    for index, (sensor, span) in enumerate(forward.spans.items()):
        known[span, : len(sensor.symbols)] = sensor.known
        periods[index, : len(sensor.labels)] = errors_of(sensor).periods
    steps = Steps(ARRIVAL, times, np.where(stops[before + 1] == times, MOVE, INSTANT), np.arange(len(times)))
    return steps, Schedule(times, longest, np.append(analysis.forcing.breaks, np.inf), known, periods)


def _tapes(scenario: Scenario, flow: UnscentedFlow, known: int) -> Tapes:
    """The sensors share the registers of their columns, and of their results."""
    system = flow.system
    symbols = [*system.uniform, *(system.graph.symbol(UNIFORM) for _ in range(known - 2))]
    functions = [
        substitute(errors_of(one).function, dict(zip(one.symbols[2:], symbols[2:], strict=False)))
        for one in scenario.sensors
    ]
    inputs = [*system.states, flow.step, *symbols]
    outputs = [flow.moved, system.amplitudes, *functions]
    firsts = list(accumulate([len(inputs), len(flow.moved), len(system.amplitudes)]))
    firsts += firsts[-1:] * (len(functions) - 1)
    assembler = Assembler(inputs, firsts[-1] + max(map(len, functions)) - len(inputs), UNIFORM)
    codes = [assembler.write(dict(enumerate(nodes, first))) for nodes, first in zip(outputs, firsts, strict=True)]
    return Tapes(
        np.concatenate(codes),
        np.cumsum([0, *map(len, codes)]),
        np.array(firsts),
        assembler.size,
        (assembler.constants(), system.graph.tables),
        system.noises,
        system.has_additive_noise,
    )
