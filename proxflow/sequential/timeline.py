"""The times at which a run stops, and what happens at each.

The order at one instant is: the sensors with `before_events`; the timed events; the other sensors; the output; and
each sensor's `then`. Where no sensor reads before them, the timed events simply end the prediction.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile, groupby, takewhile
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.models.sensor import Sensor
from proxflow.requests.budget import HISTORY_INSTANTS
from proxflow.requests.scenario import Scenario
from proxflow.sequential.readings import Reading, reader

ARRIVAL, EARLY, EVENTS, LATE, OUTPUT, THEN = range(6)
"""The order at one instant."""


class Change(NamedTuple):
    """A sensor's `then`, or with no sensor the timed events that have waited for a reading."""

    time: float
    sensor: Sensor | None = None
    row: int = 0


class Stop(NamedTuple):
    """A time with readings, changes or an output, to which the filter predicts."""

    time: float
    owed: list[Change]
    """The changes that follow the output of the stop before."""
    steps: list[Reading | Change]
    output: int | None
    """The index of the output time, if the law is wanted here."""
    instants: Array
    """The instants of the history that lie between the stop before and this one."""
    in_history: bool
    """Whether the moments here are wanted. They always are at the last reading, where two filters can be compared."""

    @property
    def is_wanted(self) -> bool:
        return self.in_history or self.output is not None

    @property
    def readings(self) -> list[Reading]:
        return [step for step in self.steps if isinstance(step, Reading) and step.count]


class Marks(NamedTuple):
    """Times at which the law is wanted."""

    times: Array
    outputs: Array
    """The index of each among the output times, or −1."""
    in_history: Array


def stop_times(scenario: Scenario) -> Array:
    times = scenario.request.times
    return np.union1d(times, scenario.reading_times) if scenario.sensors else np.array(times)


def postponed_times(scenario: Scenario) -> set[float]:
    """The times at which timed events wait for a reading."""
    early = [sensor.times for sensor in scenario.sensors if sensor.before_events]
    timed = [event.times for event in scenario.system.rules.events if event.times is not None]
    return set(np.intersect1d(np.concatenate(early), np.concatenate(timed)).tolist()) if early and timed else set()


class Timeline:
    """The stops of a scenario. Unless it is `detailed`, it has no outputs or history, and ends at the last reading."""

    def __init__(self, scenario: Scenario, detailed: bool, history: bool = True) -> None:
        self._scenario = scenario
        self._times = stop_times(scenario)
        self._last = float(scenario.reading_times[-1]) if scenario.sensors else -np.inf
        self._times = self._times if detailed else self._times[self._times <= self._last]
        self._outputs = {time: index for index, time in enumerate(scenario.request.times)} if detailed else {}
        self._instants = _history_instants(scenario) if detailed and history and scenario.sensors else np.empty(0)
        self.levels = (detailed and scenario.request.quantiles) or ()
        self.end = float(self._times[-1])

    def stretches(self, reached: float = -np.inf, longest: int = 1) -> Iterator[list[Stop]]:
        """Runs of stops. Each output ends one, and so does the last reading.

        They begin at a stop that has been `reached`, where only the moments, the output and any `then` are left.
        """
        times = self._times[self._times.searchsorted(reached) :]
        instants = self._instants[self._instants.searchsorted(reached) :]
        last = self._last
        firsts, ends = (instants.searchsorted(times, side).tolist() for side in ("left", "right"))
        groups = (list(group) for _, group in groupby(self._steps(reached), key=lambda step: step.time))
        stretch = []
        coming = next(groups, [])
        owed = list[Change]()
        for time, passed, first, end in zip(times.tolist(), [0, *ends], firsts, ends, strict=False):
            steps, coming = (coming, next(groups, [])) if coming and coming[0].time == time else ([], coming)
            later = [step for step in steps if isinstance(step, Change) and step.sensor]
            steps = steps[: len(steps) - len(later)]
            output = self._outputs.get(time)
            stretch.append(Stop(time, owed, steps, output, instants[passed:first], first < end or time == last))
            owed = later
            if output is not None or time == last or len(stretch) == longest:
                yield stretch
                stretch = []

    def marks(self, end: float, most: int) -> Marks:
        """The marks before a stop, with up to so many instants between any two stops."""
        instants = self._instants
        stops = self._times
        if len(instants) > most:
            places = stops.searchsorted(instants)
            is_stop = stops[places] == instants
            first = places.searchsorted(places)
            strides = -(-np.bincount(places, ~is_stop)[places] // most)
            instants = instants[is_stop | ((np.arange(len(places)) - first) % np.maximum(strides, 1) == 0)]
        outputs = np.array([time for time in self._outputs if time < end])
        instants = instants[instants < end]
        times = np.union1d(instants, outputs)
        marks = Marks(times, np.full(len(times), -1), np.zeros(len(times), bool))
        marks.outputs[times.searchsorted(outputs)] = np.arange(len(outputs))
        marks.in_history[times.searchsorted(instants)] = True
        return marks

    def _steps(self, reached: float) -> Iterator[Reading | Change]:
        if not (sensors := self._scenario.sensors) or reached == self.end:
            return iter(())
        left = {one: range(one.times.searchsorted(reached, "right"), len(one.times)) for one in sensors}
        readings = [map(reader(sensor, self.levels), rows) for sensor, rows in left.items() if rows]
        return dropwhile(lambda step: _order(step) < (reached, THEN), _merged(self._scenario, *readings))


def with_changes(scenario: Scenario, readings: Sequence[Reading]) -> Iterator[Reading | Change]:
    """These readings, and all the changes from the start to the last of them, in order."""
    return takewhile(lambda step: _order(step) <= _order(readings[-1]), _merged(scenario, readings))


def _merged(scenario: Scenario, *readings: Iterable[Reading]) -> Iterator[Reading | Change]:
    events = map(Change, sorted(postponed_times(scenario)))
    return heapq.merge(*readings, events, *(_thens(one) for one in scenario.sensors if one.resets), key=_order)


def _thens(sensor: Sensor) -> Iterator[Change]:
    return (Change(time, sensor, row) for row, time in enumerate(sensor.times.tolist()))


def _order(step: Reading | Change) -> tuple[float, int]:
    if isinstance(step, Change):
        return step.time, THEN if step.sensor else EVENTS
    return step.time, EARLY if step.sensor.before_events else LATE


def _history_instants(scenario: Scenario) -> Array:
    """The history's instants include the times of the readings if there is room, or else move to them."""
    start = scenario.request.start_time
    end = scenario.request.times[-1]
    times = scenario.reading_times
    own = times if len(times) < HISTORY_INSTANTS / 2 else times[-1:]
    even, gap = np.linspace(start, end, HISTORY_INSTANTS - len(own), retstep=True)
    later = times[np.minimum(np.searchsorted(times, inner := even[1:-1]), len(times) - 1)]
    instants = np.union1d(np.r_[np.where(np.abs(later - inner) < gap, later, inner), end], own)
    return instants[instants > start]
