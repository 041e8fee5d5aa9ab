"""Paths on their way along a grid."""

from bisect import bisect
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from api_schemas.result import History
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels import machine
from proxflow.kernels.clocks import WINDOW
from proxflow.kernels.jit import LANES
from proxflow.kernels.machine import Noise, Stretch
from proxflow.models.rules import Rules
from proxflow.models.system import System
from proxflow.paths.failures import check_logs
from proxflow.paths.grid import Grid
from proxflow.paths.particles import Particles
from proxflow.paths.records import Records
from proxflow.paths.rounds import THREAD_WORK, Round
from proxflow.paths.stepper import Stepper
from proxflow.paths.tally import Tally

_ROUND_WORK = 4e8
"""Instructions times paths between two reports of progress: some tens of milliseconds."""
_ROUND_VALUES = 2**20
"""About the most numbers that one round holds for its steps."""
_FORESEEN_VALUES = 2**21
"""The most numbers in the states that `foresee` works out ahead."""
_MOST_ROUNDS = 2.0**14
"""The most substeps for each step of the grid."""
_SPARE_ROUNDS = 2**15
"""The substeps that are allowed besides, for a block in which one path falls into a singularity."""
_LEAP_GROWTH = 128
"""Where the states rest, so do the rates, and each round costs the lanes a wait for the slowest."""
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
    """The paths' current state, and the means to advance it.

    Moments are recorded in passing, at the step indices in `instants`.
    """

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
        postpones: bool = False,
    ) -> None:
        """`points` has a row for each state, or all of a stepper's rows if the paths are already under way.

        If it `postpones` them, the timed events at the end of the grid are left to the caller.
        """
        self.stepper = stepper
        self.system = stepper.system
        self.grid = grid
        self.weights = weights
        self.index = 0
        self._noise = noise
        self._run = run
        self.on_progress: Callable[[float], None] = lambda fraction: run.report()
        blocks = _whole(len(weights)) // LANES
        self._state = np.empty((stepper.rows, blocks * LANES))
        self._weights = np.empty(blocks * LANES)
        self._state[len(points) :] = 0
        self._weights[len(weights) :] = 0
        # The last block is filled with weightless copies of the last path.
        self._state[: len(points), : len(weights)] = points
        self._state[: len(points), len(weights) :] = points[:, -1:]
        self._weights[: len(weights)] = weights
        # A kernel that takes the mean field too has one thread, so it is for steps that would not repay a second.
        field = self.system.mean_field
        self._together = bool(field and field.averages) and stepper.cost * len(weights) < THREAD_WORK
        self.region = self.system.region
        self._records = Records(self.system.dimension, grid, instants)
        self.fields = np.empty((0, 0))
        """The mean field's values before each of the last steps that were taken together."""
        self._due, self._paused, self._pauses = _pauses(self.system.rules, grid, self._records.instants)
        self._postponed = grid.steps if postpones else None
        self._ahead: tuple[Round, Sequence[int], Callable[[], object]] | None = None
        self._counts = np.zeros(machine.STATES)
        self.most_rounds = _MOST_ROUNDS
        """The most substeps for each step of the grid, on average over a block's way."""
        if stepper.instants and len(points) < max(stepper.rows, self.system.dimension + 1):
            self._begin(past)

    @classmethod
    def resumed(
        cls,
        stepper: Stepper,
        grid: Grid,
        particles: Particles,
        noise: Noise,
        run: Run,
        instants: Array | None = None,
        postpones: bool = False,
    ) -> "Ensemble":
        """Paths that go on from these. Their events take fresh random numbers from the key of the noise too."""
        state = particles.state
        if stepper.instants and stepper.system.rules.events:
            stepper.instants.reseed(state := state.copy(), noise.key)
        return cls(stepper, grid, state, particles.weights, noise, run, instants, postpones=postpones)

    @cached_property
    def _tasks(self) -> Array:
        """The first and the last block of each."""
        blocks = len(self._weights) // LANES
        share = max(min(8, 2000 // self.stepper.cost + 1, -(-blocks // 2)), -(-blocks // 64))
        share = blocks if self._together else share
        return np.minimum(np.arange(0, blocks, share)[:, None] + [0, share], blocks)

    @property
    def particles(self) -> Particles:
        """A view that the next step changes."""
        return Particles(self.state, self.weights, self.time)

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
    def needs_no_threads(self) -> bool:
        return self._together

    @property
    def effort(self) -> Effort:
        steps = max(self.index, 1) * self._state.shape[1]
        rounds, _, divided = (count / steps for count in self._counts[machine.ROUNDS :].tolist())
        rounds *= LANES
        shared = self.stepper.cost * max(1 - rounds, 0)
        divided *= not self._divides_only_for_events
        return Effort(shared + rounds * self.stepper.substep_cost, self.substeps, divided)

    @property
    def substeps(self) -> float:
        """For each step of the grid, on average."""
        return 1 + float(self._counts[machine.ROUNDS + 1]) / (max(self.index, 1) * self._state.shape[1])

    def moments(self) -> tuple[Array, Array, Array]:
        """As `Region.moments` gives them."""
        return self.region.moments(self.points, self.weights)

    def values(self) -> Array:
        """The values of the system's uniform symbols now."""
        return self.system.values(self.time, self.points, self.weights)

    def values_at(self, times: Array | float) -> Array:
        """The same at earlier times, as columns, with the mean field from the nearest record."""
        return self._records.values_at(times)

    def advance(self, stop: int) -> None:
        if self._ahead and self.index < stop:
            self._catch_up(stop)
        while self.index < stop:
            self._round(stop, 0)

    def foresee(self, stops: Sequence[int]) -> None:
        """Lets idle threads work out the paths at the next of these, so that `advance` to each in turn finds them.

        It is for plain steps, whose outcome does not depend on where a round ends. Without it, a default job on two
        cores takes up to 1.3 times as long.
        """
        plain = self.stepper.rows == self.system.dimension and not self.stepper.machine.has_substeps
        if self._ahead or not plain or self.system.rules or self.system.mean_field:
            return
        stops = stops[(first := bisect(stops, self.index)) : first + _FORESEEN_VALUES // self._state.size]
        if stops := stops and stops[: bisect(stops, self._end_of_round(stops[-1], 0))]:
            task = self._new_round(stops[-1], stops, len(self.weights))
            self._ahead = task, stops, task.begin(self._state.copy(), self._weights, self._run)

    def trace(self, stop: int, count: int) -> Array:
        """Takes some steps towards `stop`, and returns the first `count` points before and after each."""
        before = self.points[None, :, :count].copy()
        return np.concatenate([before, self._round(stop, count)[:, :, :count]])

    def history(self) -> History:
        """The moments at the instants passed so far, without the start."""
        return self._records.history()

    @property
    def _divides_only_for_events(self) -> bool:
        """Then shorter steps would save nothing, and the limit on firings bounds the work."""
        return self.system.rules.interrupts and self.stepper.substepping.steep_regions is None

    def _begin(self, past: Array | None) -> None:
        assert self.stepper.instants is not None
        paths = np.minimum(np.arange(self._state.shape[1]), len(self.weights) - 1)
        seeds = np.random.default_rng([int(self._noise.key), 1]).random(len(self.weights))
        past = np.zeros((1, len(self.weights)), bool) if past is None else past
        self.stepper.instants.begin(self._state, self.values(), seeds[paths], past[:, paths])
        self._settle(self.system.rules.fired_at_start)

    def _settle(self, fired: Collection[str] = ()) -> None:
        if instants := self.stepper.instants:
            instants.settle(self._state, self.values(), instants.timed if self.index == self._postponed else fired)

    def _pause(self) -> None:
        """Fires the events that are due now, and takes the moments that the kernel could not."""
        if self.index in self._due:
            self._settle()
        if self.index in self._paused:
            self._records.correct(*self.moments()[:2])

    def _round(self, stop: int, traced: int) -> Array:
        stop = self._end_of_round(stop, traced)
        task = self._new_round(stop, range(self.index + 1, stop + 1) if traced else (), traced)
        self.fields = task.fields
        task.move(self._state, self._weights, self._run)
        own = task.logs[:, machine.ROUNDS].sum() * LANES * self.stepper.substep_cost
        self._run.spend(own + (stop - self.index) * self.stepper.cost * len(self._weights))
        check_logs(task.logs, self.index, len(self.weights))
        self._counts += task.logs[:, : machine.STATES].sum(axis=0)
        self._arrive(task, stop)
        return task.stretch.trace

    def _catch_up(self, stop: int) -> None:
        """With what was foreseen. After a failure the steps are taken again, which then names it."""
        assert self._ahead
        task, stops, finish = self._ahead
        finish()
        usable = stop in stops and not task.logs[:, machine.ENDING].any()
        if stop == stops[-1] or not usable:
            self._ahead = None
        if usable:
            self._state[:] = task.stretch.trace[stops.index(stop)]
            self._arrive(task, stop)

    def _arrive(self, task: Round, stop: int) -> None:
        self._records.add(task.stretch, task.totals, task.fields, self.index, stop)
        self.index = stop
        if self._pauses:
            self._pause()
        self.on_progress(stop / self.grid.steps)

    def _new_round(self, stop: int, kept: Sequence[int], paths: int) -> Round:
        """It keeps so many leading `paths` as they are after each of some steps."""
        count = stop - self.index
        times, sizes = self.grid.step_at(np.arange(self.index, stop))
        inputs, fields = self.stepper.inputs(times, sizes, self.grid.fineness)
        if (field := self.system.mean_field) and not self._together:
            fields[:, 0] = field.measure(inputs[1, 0], inputs[2, 0], self.points, self.weights)
        due = self._records.due(self.index, stop)
        trace = np.empty((len(kept), self.system.dimension, _whole(paths)))
        records, traced = (_marks(np.array(steps, np.int64) - self.index, count) for steps in (due, kept))
        stretch = Stretch(self.index, times, sizes, inputs, records, traced, trace, self._most_rounds_in(count))
        work = None if self._together else count * self._cost
        return Round(self.stepper, self._noise, stretch, fields, self._tasks, len(due), work)

    @property
    def _cost(self) -> float:
        """Of one step of all the paths."""
        return (self.effort.cost if self.index else self.stepper.cost) * self._state.shape[1]

    def _most_rounds_in(self, steps: int) -> float:
        blocks = int(self._tasks[0, 1])
        for_events = _ROUNDS_PER_FIRING * self.system.rules.most_firings * self._divides_only_for_events * blocks
        most = (self.most_rounds * steps * blocks + _SPARE_ROUNDS) / self.grid.fineness + for_events
        return float(min(most, self._run.spare_work / (LANES * self.stepper.substep_cost + 1) + 2))

    def _end_of_round(self, stop: int, traced: int) -> int:
        if self.system.mean_field is not None and not self._together:
            return self.index + 1
        size = self.system.dimension
        by_work = _ROUND_WORK / self._cost
        # Substeps are shared out best over a whole window, unless they are so many that progress would stall.
        fewest = (
            min(16 * by_work, np.inf if self.system.is_pure_jump else WINDOW)
            if self.stepper.machine.has_substeps
            else 16
        )
        by_memory = _ROUND_VALUES / max(self.stepper.changing + 64, 8 * traced * size)
        stop = min(stop, self.index + max(1, int(min(max(by_work, fewest), by_memory))))
        if growth := round_growth(self.system):
            stop = min(stop, growth * self.index + 2)
        stop = min([stop, *self._pauses[(later := bisect(self._pauses, self.index)) : later + 1]])
        return self._records.last_step(self.index, stop, 4 * _ROUND_VALUES // (len(self._tasks) * size**2))


def round_growth(system: System) -> int:
    """How often events fire is known only from the steps so far, so each round may go this many times as far. Or 0."""
    return 0 if not system.rules.interrupts else _LEAP_GROWTH if system.is_pure_jump else 4


def _pauses(rules: Rules, grid: Grid, instants: list[int]) -> tuple[set[int], set[int], list[int]]:
    """The steps after which timed events are due, those after which moments are taken apart, and both in order."""
    due = set[int]()
    timed = rules.times if rules else np.empty(0)
    if len(timed):
        due.update(grid.index_of(timed[(timed > grid.edges[0]) & (timed <= grid.edges[-1])]).tolist())
    # The kernel's moments are not circular, and come before a timed event.
    paused = set(instants) if rules.periods else due.intersection(instants)
    return due, paused, sorted(due | paused)


def _marks(ends: Array, steps: int) -> Array:
    """For each of so many steps, its place among those that reach these `ends`, or −1."""
    marks = np.full(steps, -1)
    marks[ends - 1] = np.arange(len(ends))
    return marks


def _whole(paths: int) -> int:
    """In whole blocks."""
    return -(-paths // LANES) * LANES
