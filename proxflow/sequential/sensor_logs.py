"""What came of each of a sensor's readings, and the warnings about its data."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from api_schemas.result import Notice, ObservationRecord
from proxflow.common.arrays import Array
from proxflow.models.sensor import LogLikelihoodErrors, Sensor
from proxflow.sequential import consistency
from proxflow.sequential.filters.base import Innovation
from proxflow.sequential.readings import Series

_LISTED = 5
"""A message names so many times, and counts the rest."""
_LONGEST_REJECTED = 4
"""Readings in a row that the gate may reject with no warning, as a burst of wild ones."""


class SensorLog:
    """The log likelihood and the standardised innovations of each of a sensor's readings."""

    def __init__(self, sensor: Sensor) -> None:
        self.sensor = sensor
        count = len(sensor.times)
        self.logs, self.effective = np.zeros((2, count))
        self.residuals = np.full(sensor.values.shape, np.nan)
        self.conflicts, self.rejected = np.zeros((2, count), bool)

    def add(self, one: Innovation) -> None:
        row = one.reading.row
        self.logs[row] = one.log_likelihood
        self.effective[row] = one.effective
        self.conflicts[row] = one.is_conflict
        self.rejected[row] = one.reading.is_withheld
        if one.prediction and one.reading.is_used:
            self.residuals[row] = one.prediction.residuals

    def fill(self, series: Series) -> None:
        """Adds all the rows at once."""
        self.logs[:] = series.logs
        self.effective[:] = series.effective
        self.rejected[:] = series.rejected
        self.residuals = (self.sensor.values - series.means) / _spreads(series)
        self.residuals[series.rejected] = np.nan


class FullLog(SensorLog):
    """A log that also has the predictions and the surprises, for a job that has so many `readings` in all."""

    def __init__(self, sensor: Sensor, levels: Sequence[float] | None, readings: int) -> None:
        super().__init__(sensor)
        count, width = sensor.values.shape
        self._predicts = not isinstance(sensor.errors, LogLikelihoodErrors)
        self._levels = levels
        self._means = np.zeros((count, width))
        self._covariances = np.zeros((count * self._predicts, width, width))
        self._quantiles = np.zeros((count, len(levels or ()), width))
        self._limits = consistency.surprise_limits(readings, width)
        self._surprises = np.zeros(count, bool)

    def add(self, one: Innovation) -> None:
        super().add(one)
        row = one.reading.row
        if one.prediction:
            self._means[row], self._covariances[row], _, self._quantiles[row] = one.prediction
        if one.reading.is_used:
            self._surprises[row] = consistency.surprise(one) > self._limits[one.reading.count - 1]

    def fill(self, series: Series) -> None:
        super().fill(series)
        self._means = series.means
        self._covariances = series.covariances + series.errors
        if self._levels:
            self._quantiles = series.means[:, None] + ndtri(self._levels)[:, None] * _spreads(series)[:, None]
        distances = series.distances
        given = ~np.isnan(self.residuals)
        if (exact := series.errors.diagonal(0, 1, 2) == 0).any():
            distances = np.where((exact & given).any(axis=1), np.fmax.reduce(self.residuals**2, axis=1), distances)
        rows = np.flatnonzero(distances > self._limits[0])
        self._surprises[rows] = distances[rows] > self._limits[given[rows].sum(axis=1) - 1]

    def record(self) -> ObservationRecord:
        sensor = self.sensor
        record = ObservationRecord(sensor.times, self.logs, self.effective, sensor.values, np.array(sensor.labels))
        record.name = sensor.name
        record.centres = np.array(sensor.centres)
        record.rejected = None if sensor.gate is None else sensor.times[self.rejected]
        if self._predicts:
            record.predicted = _or_null(self._means)
            record.predicted_covariance = _or_null(self._covariances)
            record.predicted_quantiles = None if self._levels is None else _or_null(self._quantiles)
            record.residuals = self.residuals
        return record

    @staticmethod
    def warnings(logs: Sequence["FullLog"]) -> Iterator[Notice]:
        def where(rows_of: Callable[[FullLog], Array]) -> str:
            found = ((log.sensor, log.sensor.times[rows_of(log)]) for log in logs)
            return ", and ".join(
                f"{f'by {sensor.title} ' if len(logs) > 1 else ''}at t = {_listed(times)}"
                for sensor, times in found
                if len(times)
            )

        if places := where(lambda log: log._surprises):
            message = (
                f"The model can hardly explain what was observed {places}. It was used all the same. If it is an "
                "outlier, make it null or set a `gate`; if not, the noise or the prior is too narrow."
            )
            yield Notice(code="surprising_observation", message=message)
        if places := where(FullLog._shut_out):
            message = (
                f"The `gate` rejected a long run of what was read {places}. If the sensor was sound, the state has "
                "moved further than the model allows, and the track is lost: widen the model's noise or the gate, or "
                "use a `student_t` law."
            )
            yield Notice(code="readings_rejected", message=message)
        if places := where(FullLog._skipped):
            message = (
                f"Only a part of the row is missing in what was read {places}, but `log_likelihood` needs all of it, "
                "so the whole row was skipped. To use the rest, give `laws`, or a sensor for each quantity."
            )
            yield Notice(code="observation_skipped", message=message)

    def _shut_out(self) -> Array:
        """The rows in long runs of rejected readings. A gap does not end a run."""
        if not self.rejected.any():
            return self.rejected
        rows = np.flatnonzero(~np.isnan(self.sensor.values).all(axis=1))
        runs = [rows[start:end] for start, end in consistency.runs(self.rejected[rows]).T]
        return np.concatenate(
            [rows[:0], *(run for run in runs if len(run) > _LONGEST_REJECTED or len(run) == len(rows))]
        )

    def _skipped(self) -> Array:
        if self._predicts:
            return np.zeros(len(self.logs), bool)
        gaps = np.isnan(self.sensor.values).mean(axis=1)
        return (gaps > 0) & (gaps < 1)


def _spreads(series: Series) -> Array:
    """The standard deviations of its predictions, with the error's own."""
    return np.sqrt(series.covariances.diagonal(0, 1, 2) + series.errors.diagonal(0, 1, 2))


def _or_null(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _listed(times: Array) -> str:
    listed = ", ".join(f"{time:.10g}" for time in times[:_LISTED])
    return listed + (f" and {len(times) - _LISTED:,} more times" if len(times) > _LISTED else "")
