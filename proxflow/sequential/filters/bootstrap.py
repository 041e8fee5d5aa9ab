"""Lays a run of stops out as arrays for `kernels.bootstrap`, and reads what that found as records.

With a thousand paths, an interval's turn through Python would cost ten times its steps.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple, cast

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.expressions.assembler import Program, Table
from proxflow.kernels import bootstrap, moments
from proxflow.kernels.bootstrap import CHECKED, LAST_WORK, LOG, RESAMPLINGS, STOP, SUBSTEPS, WORK
from proxflow.kernels.jit import LANES
from proxflow.kernels.machine import Noise, Stretch
from proxflow.kernels.normal_readings import NormalErrors
from proxflow.models.sensor import GaussianErrors
from proxflow.paths.ensemble import round_growth
from proxflow.paths.particles import Particles
from proxflow.paths.planning.plan import Plan
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Innovation, Records
from proxflow.sequential.particles.cloud import Cloud
from proxflow.sequential.propagator import ONE_THREAD_WORK, Propagator
from proxflow.sequential.readings import GaussianReading, Prediction
from proxflow.sequential.readings.prediction import scores_of
from proxflow.sequential.timeline import Stop

_MOST_SUBSTEP_WORK = 4e8
"""The most work on substeps in one interval. It is some tens of milliseconds, in which no cancel would be heard."""


class Reached(NamedTuple):
    """Where a visit to the kernel has ended."""

    cloud: Cloud
    """The cloud after the last stop that it finished."""
    predicted: Particles | None
    """The paths at the next stop, if it got so far."""
    checked: float
    """The belief's new `checked_at`."""
    resamplings: int


class PlainSensor:
    """The sensor whose readings the kernel takes itself: the busiest with fixed Gaussian errors. There may be none."""

    def __init__(self, scenario: Scenario, predicts: bool) -> None:
        self._size = scenario.system.dimension
        self._predicts = predicts
        suited = [
            one
            for one in scenario.sensors
            if isinstance(one.errors, GaussianErrors) and not one.errors.entries and one.gate is None
        ]
        self._sensor = max(suited, key=lambda one: len(one.times), default=None)

    def readings(self, stops: Sequence[Stop]) -> bootstrap.Readings:
        firsts = [stop.steps[0] if len(stop.steps) == 1 else None for stop in stops]
        own = [one if isinstance(one, GaussianReading) and one.sensor is self._sensor else None for one in firsts]
        example = next((one for one in own if one and one.is_plain), None)
        are_plain = np.array([bool(example and one and one.count == example.count) for one in own])
        if example is None:
            unused = Table([], []).routine(), self._size, np.zeros((len(stops), 1)), NormalErrors(np.eye(1), np.ones(1))
            return bootstrap.Readings(are_plain, *unused, False)
        rows = [one.row if one else 0 for one in own]
        function = self._function.routine(example.sensor.known[rows].T)
        values = example.sensor.values[rows]
        return bootstrap.Readings(are_plain, function, self._size, values, example.normal_errors, self._predicts)

    @cached_property
    def _function(self) -> Program:
        assert self._sensor
        return Program(self._sensor.states, self._sensor.symbols, self._sensor.errors.nodes)


class CompiledStops:
    """Some stops that one plan covers. The filter visits the kernel again after each that it had to take itself."""

    def __init__(
        self, propagator: Propagator, plan: Plan, stops: Sequence[Stop], sensor: PlainSensor, run: Run
    ) -> None:
        self._propagator = propagator
        self._plan = plan
        self._run = run
        self._stops = stops
        self._size = plan.stepper.system.dimension
        self._ends = plan.grid.index_of([plan.grid.edges[0], *(stop.time for stop in stops)])
        self._marks, posteriors = self._history_steps()
        self._intervals = _intervals(plan, self._ends, self._marks, propagator.noise(), run)
        self._checks = propagator.step_checks(plan.grid.edges[0])
        self._readings = sensor.readings(stops)
        count, width = self._readings.values.shape
        self._found = bootstrap.Found(
            logs=np.zeros(count),
            effective=np.zeros(count),
            totals=moments.new_totals(1, count, width),
            chances=np.zeros((count, width)),
            history=moments.new_totals(1, len(self._marks), self._size),
            posteriors=posteriors,
        )
        self.done = 0
        """How many of the stops are finished."""

    def follow(
        self,
        cloud: Cloud,
        checked: float,
        thresholds: bootstrap.Thresholds,
        generator: np.random.Generator,
        records: Records,
    ) -> Reached:
        """Runs the kernel from the first unfinished stop, until it ends or meets what only Python can do."""
        first = self.done
        particles = cloud.particles
        progress = np.zeros(SUBSTEPS + 1)
        progress[[STOP, LOG, CHECKED, LAST_WORK]] = first, cloud.log, checked, self._propagator.last_work
        paths = self._copy(cloud, _upcoming(generator, int(self._readings.are_plain[first:].sum())))
        intervals = self._intervals._replace(noise=self._propagator.noise(-first))
        parts = self._plan.stepper.machine, intervals, self._checks, self._readings, thresholds, paths, self._found
        is_predicted = bootstrap.run(*parts, progress) == bootstrap.PREDICTED
        self.done = int(progress[STOP])
        moved = self.done + is_predicted
        if moved > first:
            steps = int(self._ends[moved] - self._ends[first])
            self._propagator.skip(moved - first)
            self._propagator.count(steps, float(progress[LAST_WORK]), float(progress[SUBSTEPS]))
            self._run.spend(float(progress[WORK]))
            self._add_history(records, self._ends[first], self._ends[moved] + (not is_predicted))
        if self.done > first:
            generator.random(int(progress[RESAMPLINGS]))
            records.innovations.extend(self._innovations(first))
            particles = Particles(paths.state, paths.weights, self._stops[self.done - 1].time)
            cloud = Cloud(particles, cloud.genealogy.with_ancestry(paths.ancestry), float(progress[LOG]))
        predicted = None
        if is_predicted:
            predicted = Particles(paths.predicted[:, : len(cloud.weights)], cloud.weights, self._stops[self.done].time)
        return Reached(cloud, predicted, float(progress[CHECKED]), int(progress[RESAMPLINGS]))

    def _history_steps(self) -> tuple[Array, Array]:
        """The steps after which moments are wanted, and for each stop the place of its own among them, or −1."""
        nearest = self._plan.grid.steps_to(np.concatenate([stop.instants for stop in self._stops]))
        is_wanted = np.array([stop.in_history for stop in self._stops])
        marks = np.union1d(nearest[~np.isin(nearest, self._ends)], self._ends[1:][is_wanted])
        return marks, np.where(is_wanted, marks.searchsorted(self._ends[1:]), -1)

    def _copy(self, cloud: Cloud, uniforms: Array) -> bootstrap.Cloud:
        state = cloud.particles.state.copy()
        genealogy = cloud.genealogy
        predicted = np.empty((len(state), -(-state.shape[1] // LANES) * LANES))
        return bootstrap.Cloud(state, cloud.weights.copy(), genealogy.ancestry(), genealogy.order, uniforms, predicted)

    def _add_history(self, records: Records, after: int, before: int) -> None:
        """Adds the moments that were recorded between two steps."""
        rows = slice(self._marks.searchsorted(after, "right"), self._marks.searchsorted(before))
        if rows.start < rows.stop:
            times = self._plan.grid.step_at(self._marks[rows])[0]
            records.history.extend(
                zip(times, *moments.merge(self._found.history[:, rows].copy(), self._size), strict=True)
            )

    def _innovations(self, first: int) -> list[Innovation]:
        found = self._found
        rows = slice(first, self.done)
        readings = [cast(GaussianReading, stop.steps[0]) for stop in self._stops[rows]]
        predictions: list[Prediction | None] = [None] * len(readings)
        if self._readings.predicts:
            width = self._readings.values.shape[1]
            means, spreads = moments.merge(found.totals[:, rows].copy(), width)
            each = zip(means, spreads + readings[0].covariance, scores_of(found.chances[rows]), strict=True)
            no_quantiles = np.empty((0, width))
            predictions = [Prediction(*one, no_quantiles) for one in each]
        return list(map(Innovation, readings, found.logs[rows].tolist(), found.effective[rows].tolist(), predictions))


def plain_stops(stops: Sequence[Stop], scenario: Scenario) -> list[Stop]:
    """The leading stops that want no output and follow no `then`. The kernel's moments are not circular."""
    is_periodic = bool(scenario.system.rules.periods)

    def is_plain(stop: Stop) -> bool:
        return stop.output is None and not stop.owed and not (is_periodic and (stop.in_history or len(stop.instants)))

    return list(takewhile(is_plain, stops))


def _intervals(plan: Plan, ends: Array, marks: Array, noise: Noise, run: Run) -> bootstrap.Intervals:
    """The plan's steps, cut at these `ends`. Moments are taken at the `marks` between them."""
    stepper = plan.stepper
    grid = plan.grid
    times, sizes = grid.step_at(np.arange(grid.steps))
    records = np.full(grid.steps + 1, -1)
    records[marks] = np.arange(len(marks))
    records[ends] = -1
    steps = Stretch(
        first=0,
        times=times,
        sizes=sizes,
        values=stepper.scalars(stepper.inputs(times, sizes, grid.fineness)[0]),
        records=records[1:],
        traced=np.full(grid.steps, -1),
        trace=np.empty((0, stepper.system.dimension, 0)),
        most_rounds=float(min(_MOST_SUBSTEP_WORK, run.spare_work) / (LANES * stepper.substep_cost) + 2),
    )
    return bootstrap.Intervals(
        steps=steps,
        ends=ends,
        times=grid.step_at(ends)[0],
        noise=noise,
        seeded_rows=stepper.ledger.seeded_rows,
        growth=round_growth(stepper.system),
        costs=(float(stepper.cost), float(stepper.substep_cost)),
        most_work=ONE_THREAD_WORK,
    )


def _upcoming(generator: np.random.Generator, count: int) -> Array:
    """The generator's next uniform numbers, which it will give again."""
    if not count:
        return np.empty(0)
    state = generator.bit_generator.state
    numbers = generator.random(count)
    generator.bit_generator.state = state
    return numbers
