"""Gathers what becomes of each event, and which paths have stopped."""

from functools import partial
from typing import Any

import numpy as np

from api_schemas.result import Curve, EventRecord
from proxflow.common.arrays import Array
from proxflow.outputs.statistics import Reader, Statistics
from proxflow.outputs.studies import recorded
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.budget import HISTORY_INSTANTS
from proxflow.requests.scenario import Scenario


class EventLog:
    """Gathers each event's probability and mean count at each output time, and its first times at the end."""

    def __init__(self, scenario: Scenario, statistics: Statistics) -> None:
        self._statistics = statistics
        self._scenario = scenario
        self._returned = scenario.particles
        self._events = scenario.system.rules.events
        self._estimates: list[list[list[float]]] = []
        self._survival: list[float] = []
        self._stopped: list[Array] = []
        self._times: list[float] = []

    def add(self, paths: Ensemble) -> None:
        """Records the time that the paths have reached."""
        self._paths = paths
        tally = paths.tally
        system = paths.system
        rows = []
        for index, event in enumerate(self._events):
            chance = self._estimate(partial(_firings, index, True), paths)
            if chance[0] in (0, 1) and not self._statistics.certainty.of_event(event, paths.time):
                chance[1] = self._statistics.least_stderr(paths)
            is_once = system.rules.recrosses(event, system.states)
            rows.append(
                chance
                + (chance if is_once or not chance[0] else self._estimate(partial(_firings, index, False), paths))
            )
        self._estimates.append(rows)
        self._survival.append(self._mean(1.0 * tally.moving))
        self._stopped.append(~tally.moving[: self._returned])
        self._times.append(self._paths.time)

    def fields(self) -> dict[str, Any]:
        """Of a `Solution`."""
        if not self._events and not self._scenario.system.rules.stops:
            return {}
        paths = self._paths
        records = {}
        instants = self._instants()
        estimates = np.array(self._estimates)
        for index, (event, firsts) in enumerate(zip(self._events, paths.tally.first_times, strict=True)):
            firsts = np.minimum(firsts, paths.time)  # Rounding can put the end of a step past the last time.
            masses = np.bincount(np.searchsorted(instants, firsts), paths.weights, len(instants) + 1)
            curve = Curve(instants, np.minimum(np.cumsum(masses[:-1]), estimates[-1, index, 0]))
            # A comparison that a reset or a guard leaves true has had its turn, on every path for which it holds.
            lasting = (level := event.level) is not None and bool(
                event.guards or (event.resets and not paths.system.rules.moves(level, paths.system.states))
            )
            due = np.array([lasting or event.is_due(time) for time in self._times])
            chance, chance_error, count, count_error = estimates[:, index].T.copy()
            records[event.name] = EventRecord(
                chance, chance_error, count, count_error, firsts[: self._returned], curve, due, event.stops
            )
            records[event.name].recorded = recorded(self._statistics, paths, index, self._returned)
        return {"events": records, "survival": np.array(self._survival), "stopped": np.array(self._stopped)}

    def _estimate(self, read: Reader, paths: Ensemble) -> list[float]:
        found = self._statistics.describe(read, paths, read(paths), quantiles=False)
        return [found["value"], found["stderr"]]

    def _instants(self) -> Array:
        """Of the curves: ends of steps, if the paths have had one fine grid all the way."""
        grid = self._paths.grid
        request = self._scenario.request
        if self._scenario.sensors or grid.steps < HISTORY_INSTANTS:
            return np.unique(np.linspace(request.start_time, request.times[-1], HISTORY_INSTANTS))
        return grid.step_at(grid.instants(HISTORY_INSTANTS))[0]

    def _mean(self, values: Array) -> float:
        return float(np.clip(values @ self._paths.weights, values.min(), values.max()))


def _firings(event: int, once: bool, paths: Ensemble) -> Array:
    counts = paths.tally.counts[event]
    return np.asarray(np.sign(counts) if once else counts)
