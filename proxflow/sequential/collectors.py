"""What is kept of a run: the likelihood alone, or everything that a result holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from api_schemas.result import History, Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.models.sensor import Sensor
from proxflow.outputs.report import Output, Report
from proxflow.outputs.solution import Solution
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Filter, Moments, Records
from proxflow.sequential.sensor_logs import FullLog, SensorLog


class Collector(Protocol):
    """Hears what a run finds, in order of time."""

    @property
    def readings(self) -> "LikelihoodCollector | None":
        """What it has kept of the readings, if there are any."""

    def begin(self, filter: Filter) -> None: ...

    def add(self, records: Records) -> None: ...

    def revise(self, history: list[Moments], warnings: Sequence[Notice]) -> None:
        """Takes the smoothed history so far, from the start time on."""

    def output(self, output: Output) -> None: ...

    def close(self, account: Account) -> None:
        """Is called for each filter that has had a part in the run."""


class LikelihoodCollector:
    """It keeps a few numbers for each reading, which also tell whether the likelihood can be trusted."""

    def __init__(self, sensors: Sequence[Sensor], logs: Sequence[SensorLog] = ()) -> None:
        self.by_sensor = dict(zip(sensors, logs or map(SensorLog, sensors), strict=True))
        times = np.concatenate([sensor.times for sensor in sensors])
        self._order = np.argsort(times, kind="stable")
        self.times = times[self._order]
        """The times of all the readings, in the order of `logs` and `effective`."""
        self.stderr = 0.0
        self.values = 0
        self.last_law = np.empty(0), np.empty(0)
        """The means and standard deviations at the last reading."""

    @property
    def readings(self) -> "LikelihoodCollector":
        return self

    @property
    def logs(self) -> Array:
        return np.concatenate([log.logs for log in self.by_sensor.values()])[self._order]

    @property
    def effective(self) -> Array:
        return np.concatenate([log.effective for log in self.by_sensor.values()])[self._order]

    @property
    def total(self) -> float:
        return float(self.logs.sum())

    def begin(self, filter: Filter) -> None:
        pass

    def add(self, records: Records) -> None:
        for one in records.innovations:
            self.by_sensor[one.reading.sensor].add(one)
            self.values += one.reading.count * one.reading.is_used
        for series in records.series:
            self.by_sensor[series.sensor].fill(series)
            self.values += int(np.count_nonzero(~np.isnan(series.sensor.values) & ~series.rejected[:, None]))
        for time, mean, covariance in records.history[-1:]:
            if time == self.times[-1]:
                self.last_law = mean, np.sqrt(np.maximum(covariance.diagonal(), 0))

    def revise(self, history: list[Moments], warnings: Sequence[Notice]) -> None:
        pass

    def output(self, output: Output) -> None:
        pass

    def close(self, account: Account) -> None:
        self.stderr = max(self.stderr, account.log_likelihood_stderr)


class ResultCollector:
    """It keeps everything that a result holds."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._accounts: list[Account] = []
        self._history: list[Moments] = []
        count = sum(len(sensor.times) for sensor in scenario.sensors)
        self._logs = [FullLog(sensor, scenario.request.quantiles, count) for sensor in scenario.sensors]
        self.readings = LikelihoodCollector(scenario.sensors, self._logs) if scenario.sensors else None

    def begin(self, filter: Filter) -> None:
        self._report = Report(self._scenario, filter.setup.run, filter.launch)

    def add(self, records: Records) -> None:
        start = self._scenario.request.start_time
        self._history += [row for row in records.history if row[0] > start]
        if self.readings:
            self.readings.add(records)

    def revise(self, history: list[Moments], warnings: Sequence[Notice]) -> None:
        self._history = history[1:]
        self._report.revise(history[0][1:], warnings)

    def output(self, output: Output) -> None:
        self._report.add(output)

    def close(self, account: Account) -> None:
        self._accounts.append(account)
        if self.readings:
            self.readings.close(account)

    def solution(self, *warnings: Notice) -> Solution:
        first = self._accounts[0]
        last = self._accounts[-1]
        if not (readings := self.readings):
            return self._report.solution(last)
        size = self._scenario.system.dimension
        times, means, covariances = (np.array([row[part] for row in self._history]) for part in range(3))
        account = replace(
            last,
            diagnostics=first.diagnostics | last.diagnostics | {"filter": first.diagnostics["filter"]},
            history=History(times, means.reshape(-1, size), covariances.reshape(-1, size, size)),
            warnings=[*warnings, *first.warnings, *last.warnings, *FullLog.warnings(self._logs)],
        )
        records = [log.record() for log in self._logs]
        is_listed = isinstance(self._scenario.request.observations, list)
        fields: dict[str, Any] = {"sensors": records} if is_listed else {"observations": records[0]}
        return self._report.solution(
            account, log_likelihood=readings.total, log_likelihood_stderr=readings.stderr, **fields
        )
