"""Paths on their way along a grid."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels import machine, stepping
from proxflow.kernels.jit import LANES
from proxflow.kernels.machine import Noise, Stretch
from proxflow.kernels.substeps import WINDOW
from proxflow.laws.history import History
from proxflow.paths.failures import check_logs
from proxflow.paths.grid import Grid
from proxflow.paths.stepper import Stepper
from proxflow.paths.tally import Tally, periodic_region

_ROUND_WORK = 4e8
"""Instructions times paths between two reports of progress: some tens of milliseconds."""
_THREAD_WORK = 2e6
"""Under this, waking a thread costs more than it saves."""
_ROUND_VALUES = 2**20
_FIELD_RECORDS = 1024
_MOST_ROUNDS, _SPARE_ROUNDS = 2.0**14, 2**15
"""Of own steps: for each step of the grid, and besides, for a block in which one path falls into a singularity."""
_ROUNDS_PER_FIRING = 8
"""Ample, so that the limit on firings is met first."""


class Effort(NamedTuple):
    """What the steps of the grid have taken so far, on average."""

    cost: float
    """In the units of `Stepper.cost`."""
    substeps: float
    divided: float
    """The share of them that paths divided."""


class Ensemble:
    """Holds only the current state. Moments are taken in passing, at the step indices in `instants`."""

    def __init__(
        self,
        stepper: Stepper,
        grid: Grid,
        points: Array,
        weights: Array,
        noise: Noise,
        run: Run,
        instants: Array | None = None,
        past: Array | None = None,
    ) -> None:
        """`points` has a row for each state, or all of a stepper's rows if the paths are already under way."""
        self.stepper, self.system, self.grid, self.weights = stepper, stepper.system, grid, weights
        self.index, self._noise, self._run = 0, noise, run
        self.on_progress: Callable[[float], None] = lambda fraction: run.report()
        # The last block is filled with weightless copies of the last path.
        blocks = -(-len(weights) // LANES)
        self._state, self._weights = np.zeros((stepper.rows, blocks * LANES)), np.zeros(blocks * LANES)
        self._state[: len(points), : len(weights)], self._weights[: len(weights)] = points, weights
        self._state[: len(points), len(weights) :] = points[:, -1:]
        share = max(min(8, 2000 // stepper.cost + 1, -(-blocks // 2)), -(-blocks // 64))
        self._tasks = [(first, min(first + share, blocks)) for first in range(0, blocks, share)]
        self._instants = np.empty(0, np.int64) if instants is None else instants[instants > 0]
        self.region = periodic_region(self.system)
        timed = self.system.rules.times
        self._due = grid.index_of(timed[(timed > grid.edges[0]) & (timed <= grid.edges[-1])])
        # The kernel's moments are not circular, and come before a timed event.
        self._paused = self._instants if self.system.rules.periods else np.intersect1d(self._instants, self._due)
        self._pauses = np.union1d(self._due, self._paused)
        self._moments: list[Array] = []
        self._unmerged: list[Array] = []
        self._fields: list[Array] = []
        self._field_times: list[float] = []
        self._counts = np.zeros(machine.STATES)
        self.most_rounds = _MOST_ROUNDS
        """Of own steps for each step of the grid, on average over a block's way."""
        if stepper.instants and len(points) < max(stepper.rows, self.system.dimension + 1):
            self._begin(past)

    @property
    def state(self) -> Array:
        """Every row of the stepper, for each path. A view that the next step changes."""
        return self._state[:, : len(self.weights)]

    @property
    def points(self) -> Array:
        """d×n. A view that the next step changes."""
        return self.state[: self.system.dimension]

    @property
    def tally(self) -> Tally:
        return Tally(self.stepper, self.state)

    @property
    def time(self) -> float:
        return self.grid.time_at(self.index)

    @property
    def effort(self) -> Effort:
        steps = max(self.index, 1) * self._state.shape[1]
        rounds, substeps, divided = self._counts[machine.ROUNDS :] / steps * (LANES, 1, 1)
        shared = self.stepper.cost * max(1 - rounds, 0)
        divided *= not self._divides_only_for_events
        return Effort(float(shared + rounds * self.stepper.own_cost), float(1 + substeps), float(divided))

    def become(self, state: Array, weights: Array) -> None:
        """As many other paths, or the same with other weights."""
        count, self.weights = len(weights), weights
        self._state[:, :count], self._state[:, count:], self._weights[:count] = state, state[:, -1:], weights

    def values(self) -> Array:
        """The values of the system's uniform symbols now."""
        return self.system.values(self.time, self.points, self.weights)

    def values_at(self, time: float) -> Array:
        """The same at an earlier time, with the mean field from the nearest record."""
        if not self._fields:
            return np.array([time, time])
        return np.r_[time, time, self._fields[int(np.argmin(np.abs(np.array(self._field_times) - time)))]]

    def advance(self, stop: int) -> None:
        while self.index < stop:
            self._round(stop, 0)

    def trace(self, stop: int, count: int) -> Array:
        """Takes some steps towards `stop`, and returns the first `count` points before and after each."""
        before = self.points[None, :, :count].copy()
        return np.concatenate([before, self._round(stop, count)[:, :, :count]])

    def history(self) -> History:
        """The moments at the instants passed so far, without the start."""
        self._merge()
        size = self.system.dimension
        totals = np.concatenate([np.empty((0, 1 + 2 * size + size**2)), *self._moments])
        lower = totals[:, 1 + size : 1 + size + size**2].reshape(-1, size, size) / totals[:, :1, None]
        covariance = lower + np.swapaxes(np.tril(lower, -1), 1, 2)
        return History(self.grid.step_at(self._instants[: len(totals)])[0], totals[:, 1 : 1 + size], covariance)

    @property
    def _divides_only_for_events(self) -> bool:
        """Then shorter steps would save nothing, and the limit on firings bounds the work."""
        return self.system.rules.interrupts and self.stepper.care.hazards is None

    def _begin(self, past: Array | None) -> None:
        assert self.stepper.instants is not None
        paths = np.minimum(np.arange(self._state.shape[1]), len(self.weights) - 1)
        seeds = np.random.default_rng([int(self._noise.key), 1]).random(len(self.weights))
        past = np.zeros((1, len(self.weights)), bool) if past is None else past
        self.stepper.instants.begin(self._state, self.values(), seeds[paths], past[:, paths])

    def _pause(self, moments: Array) -> None:
        """Fires the events that are due now, and takes the moments that the kernel could not."""
        if self.stepper.instants and self.index in self._due:
            self.stepper.instants.settle(self._state, self.values())
        if self.index in self._paused:
            mean, covariance, _ = self.region.moments(self.points, self.weights)
            moments[:, -1] = 0
            moments[0, -1, : 1 + len(mean) + covariance.size] = np.r_[1, mean, np.tril(covariance).ravel()]

    def _round(self, stop: int, traced: int) -> Array:
        size = self.system.dimension
        indices = np.arange(self.index, self._end_of_round(stop, traced))
        times, sizes = self.grid.step_at(indices)
        values = self.stepper.values(times, sizes, self.grid.fineness, self._measure_field(times[0]))
        due = self._instants[(self._instants > indices[0]) & (self._instants <= indices[-1] + 1)]
        records = np.full(len(indices), -1)
        records[due - 1 - self.index] = np.arange(len(due))
        moments = np.zeros((len(self._tasks), len(due), 1 + 2 * size + size**2))
        trace = np.empty((len(indices), size, -(-traced // LANES) * LANES))
        most_rounds = (self.most_rounds * len(indices) * self._tasks[0][1] + _SPARE_ROUNDS) / self.grid.fineness
        most_rounds += (
            _ROUNDS_PER_FIRING * self.system.rules.most_firings * self._divides_only_for_events * self._tasks[0][1]
        )
        self._move(Stretch(self.index, times, sizes, values, records, trace, most_rounds), moments)
        self.index += len(indices)
        if len(self._pauses):
            self._pause(moments)
        if len(due):
            self._unmerged.append(moments)
            if sum(part.size for part in self._unmerged) > _ROUND_VALUES // 16:
                self._merge()
        self.on_progress(self.index / self.grid.steps)
        return trace

    def _move(self, stretch: Stretch, moments: Array) -> None:
        logs = np.zeros((len(self._tasks), machine.STATES + 2 * self.stepper.rows))
        move = partial(stepping.advance, self.stepper.machine, self._noise, stretch, self._state, self._weights)
        worth_threads = len(stretch.times) * self.effort.cost * self._state.shape[1] > _THREAD_WORK
        faults: list[int] = []

        def work(task: int) -> None:
            if not faults:  # Each task would meet an endless event in its turn, and take as long.
                move(self._tasks[task], moments[task], logs[task])
                if logs[task, machine.ENDING] == machine.FAULT:
                    faults.append(task)

        self._run.map(work, range(len(logs)), worth_threads)
        check_logs(logs, self.index, len(self.weights))
        self._counts += logs[:, : machine.STATES].sum(axis=0)

    def _merge(self) -> None:
        if self._unmerged:
            self._moments.append(_merged(np.concatenate(self._unmerged, axis=1), self.system.dimension))
            self._unmerged = []

    def _end_of_round(self, stop: int, traced: int) -> int:
        if self.system.mean_field is not None:
            return self.index + 1
        size = self.system.dimension
        by_work = _ROUND_WORK / (self.effort.cost * self._state.shape[1])
        # Own steps are shared out best over a whole window, unless they are so many that progress would stall.
        fewest = np.clip(16 * by_work, 1, WINDOW) if self.stepper.machine.careful else 16
        by_memory = _ROUND_VALUES / max(self.stepper.changing + 64, 8 * traced * size)
        stop = min(stop, self.index + max(1, int(min(max(by_work, fewest), by_memory))))
        if self.system.rules.interrupts:  # How often events fire is known only from the steps so far.
            stop = min(stop, 4 * self.index + 2)
        for pause in self._pauses[np.searchsorted(self._pauses, self.index, "right") :][:1]:
            stop = min(stop, int(pause))
        room = max(1, 4 * _ROUND_VALUES // (len(self._tasks) * size**2))
        beyond = self._instants[self._instants > self.index][room:]
        return min(stop, int(beyond[0]) - 1) if len(beyond) else stop

    def _measure_field(self, time: float) -> Array:
        if self.system.mean_field is None:
            return np.empty(0)
        field = self.system.mean_field.measure(self.points, self.weights)
        if self.index % (self.grid.steps // _FIELD_RECORDS + 1) == 0:
            self._fields.append(field)
            self._field_times.append(time)
        return field


def _merged(parts: Array, size: int) -> Array:
    """The tasks' masses, means and scatter matrices as one of each, for every instant."""
    masses, means = parts[:, :, :1], parts[:, :, 1 : 1 + size]
    total = parts.sum(axis=0)
    origin = means[np.argmax(masses[:, 0, 0])]
    total[:, 1 : 1 + size] = mean = origin + (masses * (means - origin)).sum(axis=0) / total[:, :1]
    between = np.einsum("tki,tkj->kij", masses * (means - mean), means - mean)
    total[:, 1 + size : 1 + size + size**2] += np.tril(between).reshape(len(total), -1)
    return total
