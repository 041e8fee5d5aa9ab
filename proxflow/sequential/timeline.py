"""The times at which a run stops, and what happens at each.

The order at one instant is: the timed events, which end the prediction; the readings; and the output.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.requests.budget import HISTORY_INSTANTS
from proxflow.requests.scenario import Scenario
from proxflow.sequential.readings import Reading, reader

_LONGEST_STRETCH = 16
"""Stops between two reports of progress, which are also the chances to cancel."""


class Stop(NamedTuple):
    time: float
    readings: list[Reading]
    output: int | None
    """The index of the output time, if the law is wanted here."""
    instants: Array
    """Those of the history that lie between the stop before and this one."""
    in_history: bool
    """Whether the moments here are wanted. They always are at the last reading, where two filters can be compared."""


def stop_times(scenario: Scenario) -> Array:
    return np.union1d(scenario.request.times, scenario.sensor.times if scenario.sensor else [])


def stretches(scenario: Scenario, detailed: bool) -> Iterator[list[Stop]]:
    """Runs of stops. Each output ends one, and so does the last reading.

    Unless they are `detailed`, they have no outputs and no history, and end with the last reading.
    """
    sensor, times = scenario.sensor, stop_times(scenario)
    rows = {time: row for row, time in enumerate(sensor.times.tolist())} if sensor else {}
    outputs = {time: index for index, time in enumerate(scenario.request.times)} if detailed else {}
    instants = _history_instants(scenario) if detailed and sensor else np.empty(0)
    read, last = sensor and reader(sensor, scenario.system), max(rows, default=None)
    times = times if detailed else times[times <= last]
    firsts, ends = (instants.searchsorted(times, side).tolist() for side in ("left", "right"))
    stretch = []
    for time, passed, first, end in zip(times.tolist(), [0, *ends], firsts, ends, strict=False):
        readings = [read(rows[time])] if read and time in rows else []
        stretch.append(Stop(time, readings, outputs.get(time), instants[passed:first], first < end or time == last))
        if time in outputs or time == last or len(stretch) == _LONGEST_STRETCH:
            yield stretch
            stretch = []


def _history_instants(scenario: Scenario) -> Array:
    """They include the times of the readings if there is room, or else move to them."""
    assert scenario.sensor
    start, end, times = scenario.request.start_time, scenario.request.times[-1], scenario.sensor.times
    own = times if len(times) < HISTORY_INSTANTS / 2 else times[-1:]
    even, gap = np.linspace(start, end, HISTORY_INSTANTS - len(own), retstep=True)
    later = times[np.minimum(np.searchsorted(times, inner := even[1:-1]), len(times) - 1)]
    instants = np.union1d(np.r_[np.where(np.abs(later - inner) < gap, later, inner), end], own)
    return instants[instants > start]
