"""What the sweeps share: the order of their steps, their readings as arrays, and what they leave."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.common.run import Run
from proxflow.expressions.assembler import Table
from proxflow.gaussians.square_root import Gaussians, Past
from proxflow.kernels.givens import KEEP, NOW, READ, Beliefs, Found, Rows
from proxflow.laws.gaussians import is_regular, square_root
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.requests.scenario import Scenario
from proxflow.sequential.readings import Series
from proxflow.sequential.timeline import EARLY, LATE, OUTPUT, Marks

MOST_NUMBERS = 2**24
"""In the matrices of all the moves, or of all the readings."""
_LARGEST = 1e140


class DeclinedError(Exception):
    """The sweep cannot be sure of giving what the filter would."""


class Steps(NamedTuple):
    """Some of one kind."""

    rank: int
    """Their place in the order at one instant."""
    times: Array
    kinds: Array | int
    places: Array


class Trace(NamedTuple):
    """What a sweep leaves. The arrays of `kept` have a row for each mark, where others have one for each Gaussian."""

    last: Gaussians
    kept: Gaussians
    series: list[Series]
    departures: Array
    """At each mark and then at the end, with the sum of their squares in a second column."""


class Sweep:
    def __init__(self, scenario: Scenario, law: Gaussians, marks: Marks, first_slot: int, scratch: int) -> None:
        """The marks have the slots from the first on. A joint array is up to `scratch` wide."""
        self._scenario, self._marks, self._first_slot = scenario, marks, first_slot
        self.size, self.width = scenario.system.dimension, max(len(one.labels) for one in scenario.sensors)
        ends = [0, *accumulate(len(one.times) for one in scenario.sensors)]
        self.spans = dict(zip(scenario.sensors, (slice(*pair) for pair in pairwise(ends)), strict=True))
        self.count, size, slots = ends[-1], self.size, first_slot + len(marks.times)
        if len(law.weights) > 1 or self.count * self.width * (size + self.width) > MOST_NUMBERS:
            raise DeclinedError
        back = size if law.past else 0
        shapes = (slots, size), (slots, size, size), (slots, back), (slots, back, 2 * size)
        self.beliefs = Beliefs(*map(np.zeros, shapes), np.zeros((size, scratch)))  # type: ignore[call-arg]
        self.beliefs.pasts[NOW, :, :back] = np.eye(back)
        self._covariances = {sensor: _covariances(sensor) for sensor in scenario.sensors}
        rows, width = self.count, self.width
        self.found = Found(
            np.zeros(rows),
            np.zeros(rows),
            np.zeros(rows, bool),
            np.zeros((rows, width)),
            np.zeros((rows, width, width)),
        )

    def begin(self, law: Gaussians) -> None:
        self.beliefs.means[NOW], self.beliefs.roots[NOW], self.found.logs[:] = law.means[0], law.roots[0], 0

    def rows(self, forms: Sequence[int]) -> Rows:
        """Each sensor has at least so many forms, which is one or else one for each of its rows."""
        sensors, values = np.empty(self.count, np.int64), np.full((self.count, self.width), np.nan)
        places, errors, first = np.empty(self.count, np.int64), [], 0
        for index, ((sensor, span), least) in enumerate(zip(self.spans.items(), forms, strict=True)):
            roots = _roots(sensor, self._covariances[sensor])
            errors.append(padded(roots, max(least, len(roots)), self.width, self.width))
            sensors[span], values[span, : len(sensor.labels)] = index, sensor.values
            places[span], first = first + np.arange(len(errors[-1])), first + len(errors[-1])
        widths, gates = zip(*((len(one.labels), float(one.gate or np.inf)) for one in self.spans), strict=True)
        return Rows(sensors, values, np.array(widths), np.array(gates), np.concatenate(errors), places)

    def stretches(self, moves: list[Steps], length: int) -> list[tuple[Array, Array, float]]:
        """The kinds and places of so many steps at a time, with the time that they reach."""
        slots = self._first_slot + np.arange(len(self._marks.times))
        groups = [*moves, Steps(OUTPUT, self._marks.times, KEEP, slots)]
        for sensor, span in self.spans.items():
            rank = EARLY if sensor.before_events else LATE
            groups.append(Steps(rank, sensor.times, READ, np.arange(span.start, span.stop)))
        groups.sort(key=lambda group: group.rank)
        order = np.argsort(times := np.concatenate([one.times for one in groups]), kind="stable")
        kinds = np.concatenate([np.full(len(one.times), one.kinds) for one in groups])[order]
        places = np.concatenate([one.places for one in groups])[order]
        parts = (slice(start, start + length) for start in range(0, len(order), length))
        return [(kinds[some], places[some], float(times[order[some][-1]])) for some in parts]

    def report(self, time: float, run: Run) -> None:
        first, last = self._scenario.request.start_time, self._scenario.request.times[-1]
        run.report(0.9 * (time - first) / (last - first or 1))

    def is_finite(self) -> bool:
        size = np.abs(self.beliefs.means).max() + np.abs(self.beliefs.roots).max()
        return bool(size < _LARGEST and abs(self.found.logs.sum()) < np.inf)

    def trace(self, departures: Array | None = None) -> Trace:
        """The filter's own steps say what is wrong where a number is not finite."""
        if not self.is_finite():
            raise DeclinedError
        series = [self._series(sensor) for sensor in self.spans]
        departures = np.zeros((len(self._marks.times) + 1, 2)) if departures is None else departures
        return Trace(self._laws(slice(NOW, NOW + 1)), self._laws(slice(self._first_slot, None)), series, departures)

    def _laws(self, slots: slice) -> Gaussians:
        means, roots, shifts, pasts = (part[slots] for part in self.beliefs[:4])
        origins, size = np.zeros(len(means), np.int64), self.size
        past = Past(origins, shifts, pasts[..., :size], pasts[..., size:]) if pasts.shape[1] else None
        return Gaussians(np.ones(len(means)), means, roots, past)

    def _series(self, sensor: Sensor) -> Series:
        (logs, distances, rejected, means, spreads), width = (
            (part[self.spans[sensor]] for part in self.found),
            len(sensor.labels),
        )
        means, spreads, errors = means[:, :width], spreads[:, :width, :width], self._covariances[sensor]
        total = means + spreads.diagonal(0, 1, 2)
        if not np.isfinite(total.sum()) and not (np.isfinite(total) | np.isnan(sensor.values)).all():
            raise DeclinedError
        return Series(sensor, logs, distances, rejected, means, spreads, errors, self._scenario.ensemble)


def padded(stack: Array, count: int, height: int, width: int) -> Array:
    """So many matrices, from as many or from one."""
    found = np.zeros((count, height, width))
    found[:, : stack.shape[1], : stack.shape[2]] = stack
    return found


def errors_of(sensor: Sensor) -> GaussianErrors:
    assert isinstance(sensor.errors, GaussianErrors)
    return sensor.errors


def _covariances(sensor: Sensor) -> Array:
    """Of its errors: one for all its rows, or one for each."""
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
