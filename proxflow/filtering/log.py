"""Gathers what came of each observation and the moments on the way, and warns of observations that do not fit."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from api_schemas.result import History, Notice, ObservationRecord
from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.requests.budget import HISTORY_INSTANTS

_FALSE_ALARMS, _LARGEST_CHANCE = 1e-3, 1e-4
"""The chance of a surprise where the model is right: in a whole job, and at one observation."""
_LISTED = 5


class FilterLog:
    def __init__(self, sensor: Sensor) -> None:
        self._sensor, (count, width) = sensor, sensor.values.shape
        self._record = ObservationRecord(
            sensor.times, np.zeros(count), np.zeros(count), sensor.values, np.array(sensor.labels)
        )
        if isinstance(sensor.errors, GaussianErrors):
            self._record.predicted, self._record.predicted_covariance = (
                np.zeros((count, width)),
                np.zeros((count, width, width)),
            )
        self._limits = chdtri(np.arange(1, width + 1), min(_FALSE_ALARMS / count, _LARGEST_CHANCE))
        self._surprises, self._moments = list[int](), list[tuple[float, Array, Array]]()
        self.warnings: list[Notice] = []

    def instants(self, start: float, end: float) -> Array:
        """The times of the history. They include those of the observations if there is room, or else move to them."""
        times = self._sensor.times
        own = times if len(times) < HISTORY_INSTANTS / 2 else np.empty(0)
        even, gap = np.linspace(start, end, HISTORY_INSTANTS - len(own), retstep=True)
        later = times[np.minimum(np.searchsorted(times, inner := even[1:-1]), len(times) - 1)]
        instants = np.union1d(np.r_[np.where(np.abs(later - inner) < gap, later, inner), end], own)
        return instants[instants > start]

    def add_moments(self, time: float, mean: Array, covariance: Array) -> None:
        self._moments.append((time, mean, covariance))

    def add(
        self, index: int, log: float, effective: float, predicted: tuple[Array, Array] | None, shift: float = 0.0
    ) -> None:
        """`shift` is how far it moved the mean to where there were hardly any paths, in standard deviations."""
        record, given = self._record, ~np.isnan(self._sensor.values[index])
        record.log_likelihood[index], record.effective_ensemble[index], surprise = log, effective, shift**2
        if predicted and record.predicted is not None and record.predicted_covariance is not None:
            record.predicted[index], record.predicted_covariance[index] = predicted
            # For a Gaussian this is the squared distance from the mean. It also sees the gap between two modes.
            surprise = -2 * log - np.linalg.slogdet(2 * np.pi * predicted[1][given][:, given])[1]
        if given.any() and surprise > self._limits[given.sum() - 1]:
            self._surprises.append(index)

    def account(self, stderr: float, diagnostics: dict[str, Any], size: int) -> Account:
        rows = self._moments
        history = History(
            np.array([row[0] for row in rows]),
            np.array([row[1] for row in rows]).reshape(-1, size),
            np.array([row[2] for row in rows]).reshape(-1, size, size),
        )
        total = float(self._record.log_likelihood.sum())
        fields = {"log_likelihood": total, "log_likelihood_stderr": stderr, "observations": self._record}
        warnings = [*self.warnings, *filter(None, [self._surprising(), self._skipped()])]
        return Account(diagnostics=diagnostics, history=history, warnings=warnings, fields=fields)

    def _surprising(self) -> Notice | None:
        if not self._surprises:
            return None
        return Notice(
            code="surprising_observation",
            message=f"The model can hardly explain what was observed at t = {self._list(self._surprises)}. It was "
            "used all the same. If it is an outlier, make it null; if not, the noise or the prior is too narrow.",
        )

    def _skipped(self) -> Notice | None:
        gaps = np.isnan(self._sensor.values)
        partial = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)).tolist()
        if not partial or isinstance(self._sensor.errors, GaussianErrors):
            return None
        return Notice(
            code="observation_skipped",
            message=f"At t = {self._list(partial)} only a part of the row is missing, but `log_likelihood` needs all "
            "of it, so the whole row was skipped. To use the rest, add a 0 or 1 to each row that switches a term off.",
        )

    def _list(self, indices: list[int]) -> str:
        listed = ", ".join(f"{time:.10g}" for time in self._sensor.times[indices[:_LISTED]])
        return listed + (f" and {len(indices) - _LISTED:,} more times" if len(indices) > _LISTED else "")
