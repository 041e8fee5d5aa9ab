"""What every kind of reading has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import SolveError
from proxflow.models.sensor import Sensor


class Prediction(NamedTuple):
    """The predictive law of a reading's m quantities, given the readings before it. NaN stands for what it lacks."""

    mean: Array
    covariance: Array
    """It includes the reading's own error."""
    residuals: Array
    """The quantile residual Φ⁻¹(F(y)) of each value, where F is its predictive distribution function."""
    quantiles: Array
    """L×m"""


class Series(NamedTuple):
    """What came of all of one sensor's readings, each of which had a Gaussian prediction."""

    sensor: Sensor
    logs: Array
    distances: Array
    """The squared Mahalanobis distances from the predictions."""
    rejected: Array
    means: Array
    covariances: Array
    """The covariances of those, without the sensor's own."""
    errors: Array
    """The sensor's own covariance: one for all the rows, or one for each."""
    effective: float


@dataclass(eq=False)
class Reading(ABC):
    """One row y of a sensor, as the likelihood p(y | x) of d×n points x."""

    sensor: Sensor
    row: int
    values: Array
    levels: Sequence[float]
    """The levels of its prediction's quantiles."""
    is_withheld: bool = field(default=False, kw_only=True)
    """Whether it is only to be predicted and scored, as for the gate."""

    def __post_init__(self) -> None:
        self.time = float(self.sensor.times[self.row])
        self.given = ~np.isnan(self.values)
        self.count = int(np.count_nonzero(self.given))
        """The number of values that it gives, which is 0 for a gap."""

    @property
    def is_used(self) -> bool:
        return bool(self.count) and not self.is_withheld

    @property
    def is_exact(self) -> bool:
        """Whether some value, or some sum of them, has no error."""
        return False

    @property
    def has_heavy_tails(self) -> bool:
        """Whether its error may have them. Paths that are all far from it then get even weights, and show no fault."""
        return False

    @abstractmethod
    def logs(self, points: Array) -> Array:
        """The log likelihoods, unless it is a gap."""

    def logs_and_prediction(
        self, points: Array, weights: Array, are_draws: bool = True
    ) -> tuple[Array, Prediction | None]:
        """The log likelihoods, and what weighted points predict. They are random draws, or else a quadrature."""
        return self.logs(points) if self.count else np.zeros(len(weights)), None

    def gaussian_approximation(self, points: Array) -> "Reading":
        """A reading with Gaussian errors that can guide paths like these towards this one, or else this one."""
        return self

    def undefined(self, points: Array) -> Array:
        """At which points it has no prediction."""
        return np.zeros(points.shape[1], bool)

    def not_finite(self) -> SolveError:
        return SolveError(
            f"At t = {self.time:.10g}, {self.fault()} on some paths. Guard it with max() or where().",
            "observation_failed",
        )

    def fault(self) -> str:
        """What is wrong where the log likelihood is not a number."""
        return f"{self.sensor.title} is not finite"

    def impossible(self) -> SolveError:
        return SolveError(
            f"The reading of {self.sensor.title} at t = {self.time:.10g} is impossible on every path. If it is an "
            "outlier, make it null or set a `gate`. Otherwise give its error a size or tails, or raise `ensemble`.",
            "observation_failed",
        )
