"""What is kept of a run: the likelihood alone, or everything that a result holds."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from api_schemas.result import History, Notice, ObservationRecord
from proxflow.densities.method import Account
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.outputs.report import Output, Report
from proxflow.outputs.solution import Solution
from proxflow.requests.scenario import Scenario
from proxflow.sequential import consistency
from proxflow.sequential.filters.base import Filter, Moments, Records

_LISTED = 5
"""Times in one message."""


class Collector(Protocol):
    @property
    def readings(self) -> "LikelihoodCollector | None":
        """What it has kept of the readings, if there are any."""

    def begin(self, filter: Filter) -> None: ...

    def add(self, records: Records) -> None: ...

    def output(self, output: Output) -> None: ...

    def close(self, account: Account) -> None:
        """For each filter that has had a part in the run."""


class LikelihoodCollector:
    """It keeps a few numbers for each reading, which also tell whether the likelihood can be trusted."""

    def __init__(self, sensor: Sensor) -> None:
        self.sensor, count = sensor, len(sensor.times)
        self.logs, self.effective = np.zeros(count), np.zeros(count)
        self.residuals, self.misfits = np.full(sensor.values.shape, np.nan), np.zeros(count, bool)
        self.stderr, self.values = 0.0, 0
        self.last_law = np.empty(0), np.empty(0)
        """The means and standard deviations at the last reading."""

    @property
    def readings(self) -> "LikelihoodCollector":
        return self

    @property
    def total(self) -> float:
        return float(self.logs.sum())

    def begin(self, filter: Filter) -> None:
        pass

    def add(self, records: Records) -> None:
        for one in records.innovations:
            row = one.reading.row
            self.logs[row], self.effective[row], self.misfits[row] = one.log_likelihood, one.effective, one.misfit
            self.values += one.reading.count
            if one.prediction:
                self.residuals[row] = one.prediction.residuals
        for time, mean, covariance in records.history[-1:]:
            if time == self.sensor.times[-1]:
                self.last_law = mean, np.sqrt(np.maximum(covariance.diagonal(), 0))

    def output(self, output: Output) -> None:
        pass

    def close(self, account: Account) -> None:
        self.stderr = max(self.stderr, account.log_likelihood_stderr)


class ResultCollector:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._accounts, self._history = scenario, list[Account](), list[Moments]()
        self.readings = _Readings(scenario.sensor) if scenario.sensor else None

    def begin(self, filter: Filter) -> None:
        self._report = Report(self._scenario, filter.setup.run, filter.launch)

    def add(self, records: Records) -> None:
        self._history += [row for row in records.history if row[0] > self._scenario.request.start_time]
        if self.readings:
            self.readings.add(records)

    def output(self, output: Output) -> None:
        self._report.add(output)

    def close(self, account: Account) -> None:
        self._accounts.append(account)
        if self.readings:
            self.readings.close(account)

    def solution(self, *warnings: Notice) -> Solution:
        first, last = self._accounts[0], self._accounts[-1]
        if not (readings := self.readings):
            return self._report.solution(last)
        size = self._scenario.system.dimension
        times, means, covariances = (np.array([row[part] for row in self._history]) for part in range(3))
        account = replace(
            last,
            diagnostics=first.diagnostics | last.diagnostics | {"filter": first.diagnostics["filter"]},
            history=History(times, means.reshape(-1, size), covariances.reshape(-1, size, size)),
            warnings=[*warnings, *first.warnings, *last.warnings, *readings.warnings()],
        )
        totals = {"log_likelihood": readings.total, "log_likelihood_stderr": readings.stderr}
        return self._report.solution(account, **totals, observations=readings.record)


class _Readings(LikelihoodCollector):
    """With each reading's prediction, and the warnings about the data."""

    def __init__(self, sensor: Sensor) -> None:
        super().__init__(sensor)
        count, width = sensor.values.shape
        self.record = ObservationRecord(sensor.times, self.logs, self.effective, sensor.values, np.array(sensor.labels))
        if isinstance(sensor.errors, GaussianErrors):
            self.record.predicted = np.zeros((count, width))
            self.record.predicted_covariance = np.zeros((count, width, width))
        self._limits, self._surprises = consistency.surprise_limits(count, width), list[int]()

    def add(self, records: Records) -> None:
        super().add(records)
        means, covariances = self.record.predicted, self.record.predicted_covariance
        for one in records.innovations:
            row, count = one.reading.row, one.reading.count
            if one.prediction and means is not None and covariances is not None:
                means[row], covariances[row] = one.prediction.mean, one.prediction.covariance
            if count and consistency.surprise(one) > self._limits[count - 1]:
                self._surprises.append(row)

    def warnings(self) -> list[Notice]:
        found, gaps = [], np.isnan(self.sensor.values)
        if self._surprises:
            message = (
                f"The model can hardly explain what was observed at t = {self._list(self._surprises)}. It was "
                "used all the same. If it is an outlier, make it null; if not, the noise or the prior is too narrow."
            )
            found.append(Notice(code="surprising_observation", message=message))
        partial = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)).tolist()
        if partial and not isinstance(self.sensor.errors, GaussianErrors):
            message = (
                f"At t = {self._list(partial)} only a part of the row is missing, but `log_likelihood` needs all of "
                "it, so the whole row was skipped. To use the rest, add a 0 or 1 to each row that switches a term off."
            )
            found.append(Notice(code="observation_skipped", message=message))
        return found

    def _list(self, rows: list[int]) -> str:
        listed = ", ".join(f"{time:.10g}" for time in self.sensor.times[rows[:_LISTED]])
        return listed + (f" and {len(rows) - _LISTED:,} more times" if len(rows) > _LISTED else "")
