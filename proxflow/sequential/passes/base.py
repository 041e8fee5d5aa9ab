"""What the compiled forward passes share: the order of their steps, their readings as arrays, and their result."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.common.run import Run
from proxflow.expressions.assembler import Table
from proxflow.gaussians.square_root import Gaussians, Past
from proxflow.kernels.givens import KEEP, NOW, READ, Beliefs, Innovations, Readings
from proxflow.laws.gaussians import is_regular, square_root
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.requests.budget import result_bytes
from proxflow.requests.scenario import Scenario
from proxflow.sequential.readings import Series
from proxflow.sequential.timeline import EARLY, LATE, OUTPUT, Marks

_MOST_NUMBERS = 2**24
"""Matrices that fill more are so large that a turn through Python for each costs little beside them."""
_COPIES = 16
"""At its peak, a pass holds up to so many arrays the size of its largest: 15 for one state, and 4 to 6 for many."""
_LARGEST = 1e140
"""A larger mean or spread has a square that is close to overflow."""


class DeclinedError(Exception):
    """The compiled pass cannot be sure of giving what the filter's own steps would, or has no room."""


class Steps(NamedTuple):
    """Steps that have the same place in the order at one instant."""

    rank: int
    times: Array
    kinds: Array | int
    places: Array
    """Of each among the moves, the readings or the slots."""


class Filtered(NamedTuple):
    """The result of a pass. The arrays of `kept` have a row for each mark, where others have one for each Gaussian."""

    last: Gaussians
    kept: Gaussians
    series: list[Series]
    nonlinearities: Array
    """At each mark and then at the end, with the sum of their squares in a second column."""


def most_numbers(scenario: Scenario) -> int:
    """The size of a pass's largest array, if all are to fit in half of the memory that the result leaves."""
    room = (scenario.limits.max_memory_bytes - 3 * result_bytes(scenario)) // 2
    return min(_MOST_NUMBERS, room // (8 * _COPIES))


class ForwardPass:
    """The arrays in which a kernel takes one Gaussian through all the readings."""

    def __init__(
        self, scenario: Scenario, law: Gaussians, marks: Marks, first_slot: int, scratch: int, most: int
    ) -> None:
        """The marks have the slots from the first on. A joint array is up to `scratch` wide."""
        self._scenario = scenario
        self._marks = marks
        self._first_slot = first_slot
        self.size = size = scenario.system.dimension
        self.width = width = max(len(one.labels) for one in scenario.sensors)
        ends = [0, *accumulate(len(one.times) for one in scenario.sensors)]
        self.spans = dict(zip(scenario.sensors, (slice(*pair) for pair in pairwise(ends)), strict=True))
        """Each sensor's rows among all the readings."""
        self.count = count = ends[-1]
        slots = first_slot + len(marks.times)
        if len(law.weights) > 1 or max(count * width * (size + width), slots * size**2) > most:
            raise DeclinedError
        back = size if law.past else 0
        self.beliefs = Beliefs(
            means=np.zeros((slots, size)),
            roots=np.zeros((slots, size, size)),
            shifts=np.zeros((slots, back)),
            pasts=np.zeros((slots, back, 2 * size)),
            scratch=np.zeros((size, scratch)),
        )
        self.beliefs.pasts[NOW, :, :back] = np.eye(back)
        self._covariances = {sensor: _covariances(sensor) for sensor in scenario.sensors}
        self.innovations = Innovations(
            logs=np.zeros(count),
            distances=np.zeros(count),
            rejected=np.zeros(count, bool),
            means=np.zeros((count, width)),
            covariances=np.zeros((count, width, width)),
        )

    def begin(self, law: Gaussians) -> None:
        self.beliefs.means[NOW] = law.means[0]
        self.beliefs.roots[NOW] = law.roots[0]
        self.innovations.logs.fill(0)

    def read_sensors(self, forms: Sequence[int]) -> Readings:
        """Gives each sensor at least so many forms, which is one or else one for each of its rows."""
        sensors = np.empty(self.count, np.int64)
        values = np.full((self.count, self.width), np.nan)
        places = np.empty(self.count, np.int64)
        errors = list[Array]()
        for index, ((sensor, span), least) in enumerate(zip(self.spans.items(), forms, strict=True)):
            roots = _roots(sensor, self._covariances[sensor])
            count = max(least, len(roots))
            sensors[span] = index
            values[span, : len(sensor.labels)] = sensor.values
            places[span] = sum(map(len, errors)) + np.arange(count)
            errors.append(padded(roots, count, self.width, self.width))
        widths = np.array([len(one.labels) for one in self.spans])
        gates = np.array([one.gate or np.inf for one in self.spans], float)
        return Readings(sensors, values, widths, gates, np.concatenate(errors), places)

    def stretches(self, moves: list[Steps], length: int) -> list[tuple[Array, Array, float]]:
        """Puts all the steps in order. Gives the kinds and places of so many at a time, with the time reached."""
        slots = self._first_slot + np.arange(len(self._marks.times))
        groups = [*moves, Steps(OUTPUT, self._marks.times, KEEP, slots)]
        for sensor, span in self.spans.items():
            rank = EARLY if sensor.before_events else LATE
            groups.append(Steps(rank, sensor.times, READ, np.arange(span.start, span.stop)))
        groups.sort(key=lambda group: group.rank)
        times = np.concatenate([one.times for one in groups])
        order = times.argsort(kind="stable")
        kinds = np.concatenate([np.full(len(one.times), one.kinds) for one in groups])[order]
        places = np.concatenate([one.places for one in groups])[order]
        parts = (slice(start, start + length) for start in range(0, len(order), length))
        return [(kinds[some], places[some], float(times[order[some][-1]])) for some in parts]

    def report(self, time: float, run: Run) -> None:
        first = self._scenario.request.start_time
        last = self._scenario.request.times[-1]
        run.report(0.9 * (time - first) / (last - first or 1))

    def is_finite(self) -> bool:
        means = self.beliefs.means
        roots = self.beliefs.roots
        return bool(
            np.vdot(means, means) + np.vdot(roots, roots) < _LARGEST**2 and abs(self.innovations.logs.sum()) < np.inf
        )

    def result(self, nonlinearities: Array | None = None) -> Filtered:
        """Declines where a number is not finite, so that the filter's own steps can say what is wrong."""
        if not self.is_finite():
            raise DeclinedError
        if nonlinearities is None:
            nonlinearities = np.zeros((len(self._marks.times) + 1, 2))
        series = [self._series(sensor) for sensor in self.spans]
        return Filtered(
            self._laws(slice(NOW, NOW + 1)), self._laws(slice(self._first_slot, None)), series, nonlinearities
        )

    def _laws(self, slots: slice) -> Gaussians:
        means, roots, shifts, pasts = (part[slots] for part in self.beliefs[:4])
        origins = np.zeros(len(means), np.int64)
        past = Past(origins, shifts, pasts[..., : self.size], pasts[..., self.size :]) if pasts.shape[1] else None
        return Gaussians(np.ones(len(means)), means, roots, past)

    def _series(self, sensor: Sensor) -> Series:
        logs, distances, rejected, means, covariances = (part[self.spans[sensor]] for part in self.innovations)
        width = len(sensor.labels)
        means = means[:, :width]
        covariances = covariances[:, :width, :width]
        total = means + covariances.diagonal(0, 1, 2)
        if not np.isfinite(total.sum()) and not (np.isfinite(total) | np.isnan(sensor.values)).all():
            raise DeclinedError
        errors = self._covariances[sensor]
        return Series(sensor, logs, distances, rejected, means, covariances, errors, self._scenario.ensemble)


def padded(stack: Array, count: int, height: int, width: int) -> Array:
    """Makes so many matrices of this shape, from as many smaller ones or from one."""
    found = np.zeros((count, height, width))
    found[:, : stack.shape[1], : stack.shape[2]] = stack
    return found


def errors_of(sensor: Sensor) -> GaussianErrors:
    assert isinstance(sensor.errors, GaussianErrors)
    return sensor.errors


def _covariances(sensor: Sensor) -> Array:
    """The covariances of its errors: one for all its rows, or one for each."""
    if not (errors := errors_of(sensor)).entries:
        return errors.covariance[None]
    if errors.depends_on_states:
        raise DeclinedError
    entries = Table(sensor.symbols, list(errors.entries.values()))(sensor.known.T)
    return symmetric(np.moveaxis(errors.covariances(entries), 2, 0))


def _roots(sensor: Sensor, covariances: Array) -> Array:
    """A sum of values that has no error is declined, though a single such value is not."""
    if errors_of(sensor).entries:
        given = ~np.isnan(sensor.values)
        covariances = np.where(given[:, :, None] & given[:, None], covariances, 0)
    variances = covariances.diagonal(0, 1, 2)
    if np.count_nonzero(covariances) == np.count_nonzero(variances):
        return np.sqrt(covariances)
    if not is_regular(covariances + np.eye(variances.shape[1]) * (variances == 0)[:, None]):
        raise DeclinedError
    return square_root(covariances)
