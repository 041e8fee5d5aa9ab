"""What a run found, as NumPy arrays. `Result` adds the file formats and the plots."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from api_schemas.base import shorten, suggest
from api_schemas.result import Notice, Settings, Timings
from proxflow.common.arrays import Array
from proxflow.common.fields import Fields
from proxflow.errors import RequestError, UnavailableError
from proxflow.laws.gaussians import Mixture
from proxflow.laws.history import History
from proxflow.laws.marginals import Marginal, marginal_of, smooth_quantiles


@dataclass(eq=False)
class Estimate(Fields):
    """The average of an expression at each output time."""

    value: Array
    stderr: Array


@dataclass(eq=False, repr=False)
class Solution(Fields):
    """The law at T output times, as N weighted points in d states. NaN stands for JSON's null."""

    states: list[str]
    times: Array
    points: Array
    weights: Array
    log_density: Array
    density_error: Array
    mean: Array
    mean_stderr: Array
    covariance: Array
    history: History
    settings: Settings
    timings: Timings
    diagnostics: dict[str, Any]
    warnings: list[Notice]
    mixtures: list[Mixture | None]
    """The density as a function at each time, where one was fitted."""
    marginal_knots: Array
    """T×d×K quantiles of the whole ensemble, from which marginals come where there is no mixture."""
    quantile_levels: Array | None = None
    quantiles: Array | None = None
    quantile_stderr: Array | None = None
    expectations: dict[str, Estimate] = field(default_factory=dict)

    def __repr__(self) -> str:
        times, particles, _ = self.points.shape
        codes = [warning.code for warning in self.warnings]
        return f"<{type(self).__name__}: states {self.states}, {times} times, {particles} particles, warnings {codes}>"

    @property
    def std(self) -> Array:
        """T×d standard deviations."""
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0))

    def time_index(self, time: float | None = None) -> int:
        """The position of an output time, by default the last."""
        if time is None:
            return len(self.times) - 1
        index = int(np.argmin(np.abs(self.times - time)))
        nearest = float(self.times[index])
        if not abs(nearest - time) <= 8 * np.spacing(abs(nearest)):
            raise RequestError.at(f"{time!r} is not an output time. The nearest is {nearest!r}.", "time")
        return index

    def log_density_at(self, points: ArrayLike, time: float | None = None) -> Array:
        """The log density at any n×d points."""
        mixture = self.mixtures[self.time_index(time)]
        if mixture is None:
            raise UnavailableError(
                "No density function was fitted at this time. That takes the `mixture` method, "
                "an equation with noise, and a law that has a density."
            )
        return mixture.log_density(self._read_points(points))

    def marginal(self, state: str, time: float | None = None) -> Marginal:
        """The density and distribution function of one state, on a grid."""
        if state not in self.states:
            raise RequestError.at(f"'{shorten(state)}' is not a state.{suggest(state, self.states)}", "state")
        index, column = self.time_index(time), self.states.index(state)
        mixture, knots = self.mixtures[index], self.marginal_knots[index, column]
        if mixture is not None:
            return marginal_of(mixture.marginal(column))
        if knots[0] == knots[-1]:
            raise UnavailableError(f"'{state}' has no spread at this time: it is {float(knots[0])!r}.")
        return marginal_of(smooth_quantiles(knots, self.diagnostics["effective_ensemble"]))

    def as_initial(self, time: float | None = None) -> dict[str, Any]:
        """The law at an output time, as the `initial` of a request that starts then."""
        index = self.time_index(time)
        mixture = self.mixtures[index]
        if mixture is None:
            points, weights = self.points[index].tolist(), self.weights[index].tolist()
            return {"type": "particles", "points": points, "weights": weights}
        return {"type": "gaussian_mixture"} | {name: part.tolist() for name, part in vars(mixture).items()}

    def _read_points(self, points: ArrayLike) -> Array:
        dimension = len(self.states)
        refusal = RequestError.at(f"Needs rows of {dimension} finite numbers, one for each state.", "points")
        try:
            rows = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise refusal from None
        if rows.ndim < 2:
            rows = rows.reshape(-1, 1) if dimension == 1 else rows.reshape(1, -1)
        if rows.shape[1:] != (dimension,) or not np.isfinite(rows).all():
            raise refusal
        return rows
