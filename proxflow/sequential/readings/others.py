"""Readings whose errors are not Gaussian."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import VARYING
from proxflow.models.reading_laws import CountLaw, ReadingLaw
from proxflow.models.sensor import Law, NamedErrors
from proxflow.sequential.readings.base import Prediction, Reading
from proxflow.sequential.readings.gaussian import GaussianReading, Noise, stacked
from proxflow.sequential.readings.prediction import predicted, unwrapped

_LEAST_VARIANCE = 0.25
"""The least variance of a count in a guide, which must not shut out its neighbours."""


@dataclass(eq=False)
class LogLikelihoodReading(Reading):
    """A reading whose log likelihood the request writes out. It needs the whole row."""

    function: Callable[[Array, int], Array]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.count *= bool(self.given.all())

    @property
    def has_heavy_tails(self) -> bool:
        return True

    def logs(self, points: Array) -> Array:
        return self.function(points, self.row)[0]

    def fault(self) -> str:
        return f"`{self.sensor.field}.log_likelihood` is not finite"


@dataclass(eq=False)
class LawReading(Reading):
    """A reading with a `ReadingLaw` for each quantity. Given the states, the quantities are independent."""

    function: Callable[[Array, int], Array]
    """The fields of all the laws."""

    @property
    def has_heavy_tails(self) -> bool:
        """Where a state sets the scale too, some state explains any value as well as one likes."""
        fixed = all(field.rank < VARYING for law in self._laws for field in law.fields[1:])
        return fixed and any(law.kind.has_heavy_tails for law in self._laws)

    def logs(self, points: Array) -> Array:
        return self._logs(list(self._at(points)), points.shape[1])

    def logs_and_prediction(self, points: Array, weights: Array, are_draws: bool = True) -> tuple[Array, Prediction]:
        laws = list(self._at(points))
        for law, value in zip(laws, self.values, strict=True):
            if law.period:
                law.fields = unwrapped(law.fields[0], weights, law.period, value), *law.fields[1:]
        return self._logs(laws, len(weights)), predicted(self, laws, weights, are_draws)

    def gaussian_approximation(self, points: Array) -> Reading:
        """Counts get one from Pearson's residuals, since their likelihood is 0 on many paths and so shows no way.

        No variance counts as less than that near the value, so its tails are heavier than the true ones.
        """
        if not all(issubclass(law.kind, CountLaw) for law in self._laws):
            return self
        means, variances = self._moments(points)
        nearest = np.nan_to_num(np.abs(means - self.values[:, None]), nan=np.inf).argmin(axis=1)
        least = np.fmax(variances[np.arange(len(means)), nearest], _LEAST_VARIANCE)

        def measured(points: Array) -> Array:
            means, variances = self._moments(points)
            return self.values[:, None] + (means - self.values[:, None]) / np.sqrt(
                np.maximum(variances / least[:, None], 1)
            )

        own = measured, measured, np.zeros(len(least)), np.diag(least), Noise.of(np.diag(least[self.given]))
        return GaussianReading(self.sensor, self.row, self.values, (), *own)

    def undefined(self, points: Array) -> Array:
        flags = (np.isnan(field) for law in self._at(points) for field in law.fields)
        return reduce(np.logical_or, flags, super().undefined(points))

    def fault(self) -> str:
        needs = {
            f"`{name}` must be {within.text}": None
            for law in self._laws
            for (name, within), field in zip(law.kind.ranges.items(), law.fields, strict=True)
            if field.rank == VARYING
        }
        return f"a field of `{self.sensor.field}.laws` is out of its range ({'; '.join(needs)})"

    @property
    def _laws(self) -> list[Law]:
        assert isinstance(self.sensor.errors, NamedErrors)
        return self.sensor.errors.laws

    def _at(self, points: Array) -> Iterator[ReadingLaw]:
        rows = iter(self.function(points, self.row))
        for kind, fields in self._laws:
            own = zip(fields, islice(rows, len(fields)), strict=True)
            yield kind.of(*(row if field.rank == VARYING else row[:1] for field, row in own))

    def _moments(self, points: Array) -> Array:
        """The means and the variances, as 2×m×n."""
        flat = np.zeros(points.shape[1])
        return np.array([[part + flat for part in law.moments()] for law in self._at(points)]).swapaxes(0, 1)

    def _logs(self, laws: Sequence[ReadingLaw], count: int) -> Array:
        logs = np.zeros(count)
        for index in np.flatnonzero(self.given).tolist():
            logs += laws[index].logs(self.values[index])
        return logs


@dataclass(eq=False)
class JointReading(Reading):
    """Readings of one instant, whose likelihoods multiply. It has the sensor and the row of the last."""

    readings: Sequence[Reading]

    def logs(self, points: Array) -> Array:
        return np.asarray(np.sum([one.logs(points) for one in self.readings], axis=0))

    def gaussian_approximation(self, points: Array) -> Reading:
        found = joined([one.gaussian_approximation(points) for one in self.readings])
        return found if isinstance(found, GaussianReading) else self


def joined(readings: Sequence[Reading]) -> Reading:
    """Joins the readings of one instant into one."""
    if len(readings) == 1:
        return readings[0]
    if len(gaussian := [one for one in readings if isinstance(one, GaussianReading)]) == len(readings):
        return stacked(gaussian)
    return JointReading(
        readings[-1].sensor, readings[-1].row, np.concatenate([one.values for one in readings]), (), readings
    )
