"""The unscented filter's sweep, for a model with no resets and with errors that have fixed sizes above 0."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from proxflow.expressions.assembler import Assembler
from proxflow.expressions.graph import UNIFORM, substitute
from proxflow.gaussians.sigma_points import SigmaFlow, standard_points
from proxflow.gaussians.square_root import Gaussians
from proxflow.kernels import unscented
from proxflow.kernels.givens import INSTANT, MOVE, NOW, Rows
from proxflow.kernels.jit import LANES
from proxflow.kernels.unscented import (
    DEPARTURE,
    FIRST_KEPT,
    PROBES,
    SQUARES,
    STEPS,
    STOP,
    TIME,
    WORST,
    Course,
    Space,
    Tapes,
)
from proxflow.paths.planning.analysis import Analysis
from proxflow.requests.scenario import Scenario
from proxflow.sequential.sweeps.base import DeclinedError, Steps, Sweep, Trace, errors_of, padded
from proxflow.sequential.timeline import ARRIVAL, Marks

_STRETCH = 64
"""Steps between two chances to cancel."""
Judge = Callable[[float, float, float], None]
"""Hears the time, the largest departure so far and the sum of their squares. It may raise."""


def sigma_sweep(
    scenario: Scenario,
    analysis: Analysis,
    flow: SigmaFlow,
    law: Gaussians,
    departure: float,
    marks: Marks,
    judge: Judge,
) -> Trace:
    """To the last reading."""
    system, sensors, size = analysis.system, scenario.sensors, scenario.system.dimension
    has_resets = any(one.resets for one in system.rules.events) or any(one.resets for one in sensors)
    if 2 * size + 1 + PROBES > LANES or has_resets:
        raise DeclinedError
    joint = 2 * size + max(size, system.noises, *(len(one.labels) for one in sensors))
    sweep = Sweep(scenario, law, marks, FIRST_KEPT, joint)
    if _has_exact_values(rows := sweep.rows([1] * len(sensors))):
        raise DeclinedError
    (steps, course), high = _course(scenario, analysis, sweep, marks), max(size, sweep.width)
    shapes = (high, PROBES), (sweep.width, 2 * size), (size, size), (joint, joint)
    space = Space(padded(standard_points(size)[None], 1, size, LANES)[0], *map(np.zeros, shapes))
    tapes, tallies = _tapes(scenario, flow, course.known.shape[1]), np.zeros((len(sweep.beliefs.means), TIME + 1))
    tally = tallies[NOW]
    tally[DEPARTURE], tally[SQUARES], tally[[STOP, TIME]] = departure, departure**2, scenario.request.start_time
    sweep.begin(law)
    for kinds, places, time in sweep.stretches([steps], _STRETCH):
        is_done = unscented.sweep(kinds, places, sweep.beliefs, tallies, tapes, course, rows, sweep.found, space)
        judge(time, tally[WORST], tally[SQUARES])
        if not is_done:
            raise DeclinedError
        sweep.report(time, analysis.run)
    trace = sweep.trace(np.r_[tallies[FIRST_KEPT:], tally[None]][:, [DEPARTURE, SQUARES]])
    flow.steps += int(tally[STEPS])
    return trace


def _has_exact_values(rows: Rows) -> bool:
    return bool(((np.abs(rows.errors).sum(axis=2) == 0)[rows.forms] & ~np.isnan(rows.values)).any())


def _course(scenario: Scenario, analysis: Analysis, sweep: Sweep, marks: Marks) -> tuple[Steps, Course]:
    stops = np.union1d(scenario.request.start_time, analysis.times[analysis.times <= scenario.reading_times[-1]])
    edges = np.union1d(stops, marks.times)
    times, before = edges[1:], stops.searchsorted(edges[1:]) - 1
    longest = [
        list(map(analysis.forcing.longest_step, starts.tolist(), times.tolist()))
        for starts in (edges[:-1], stops[before])
    ]
    known = np.zeros((sweep.count, max(len(one.symbols) for one in scenario.sensors)))
    periods = np.zeros((len(scenario.sensors), sweep.width))
    for index, (sensor, span) in enumerate(sweep.spans.items()):
        known[span, : len(sensor.symbols)] = sensor.known
        periods[index, : len(sensor.labels)] = errors_of(sensor).periods
    steps = Steps(ARRIVAL, times, np.where(stops[before + 1] == times, MOVE, INSTANT), np.arange(len(times)))
    return steps, Course(times, np.array(longest, float), np.r_[analysis.forcing.breaks, np.inf], known, periods)


def _tapes(scenario: Scenario, flow: SigmaFlow, known: int) -> Tapes:
    """The sensors share the registers of their columns, and of their results."""
    system = flow.system
    symbols = [*system.uniform, *(system.graph.symbol(UNIFORM) for _ in range(known - 2))]
    functions = [
        substitute(errors_of(one).function, dict(zip(one.symbols[2:], symbols[2:], strict=False)))
        for one in scenario.sensors
    ]
    inputs, outputs = [*system.states, flow.step, *symbols], [flow.moved, system.amplitudes, *functions]
    firsts = list(accumulate([len(inputs), len(flow.moved), len(system.amplitudes)]))
    firsts += firsts[-1:] * (len(functions) - 1)
    assembler = Assembler(inputs, firsts[-1] + max(map(len, functions)) - len(inputs), UNIFORM)
    codes = [assembler.write(dict(enumerate(nodes, first))) for nodes, first in zip(outputs, firsts, strict=True)]
    bounds, numbers = np.cumsum([0, *map(len, codes)]), (assembler.constants(), system.graph.tables)
    return Tapes(
        np.concatenate(codes),
        bounds,
        np.array(firsts),
        assembler.size,
        numbers,
        system.noises,
        system.has_additive_noise,
    )
