"""What a run found, as NumPy arrays. `Result` adds the file formats and the plots."""

from copy import deepcopy
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from api_schemas.base import shorten, suggest
from api_schemas.dated import unlike_zones
from api_schemas.dates import ADVICE, TimeAxis, as_text, read_date
from api_schemas.findings import holds_dates
from api_schemas.initial import IndependentLaw
from api_schemas.result import FitRecord, ObservationRecord, ResultRecord
from proxflow.common.arrays import Array
from proxflow.errors import RequestError, UnavailableError
from proxflow.laws.calibration import calibrated
from proxflow.laws.confined import Confined
from proxflow.laws.function import DensityFunction, PulledBack, Shaped
from proxflow.laws.gaussians import Mixture, cloud_moments
from proxflow.laws.independent import IndependentStart
from proxflow.laws.marginals import Marginal, integrated, smooth_quantiles
from proxflow.laws.region import Region
from proxflow.requests.frames import state_rows
from proxflow.requests.frames.columns import is_frame

When = float | str | date | np.datetime64
"""An output time, or its date."""
_FIT_FOR_MARGINALS = 0.03
"""The error of pieces above which a kernel estimate of one state is better than theirs."""


@dataclass(eq=False, repr=False)
class Solution(ResultRecord):
    """The declared fields of a result, with its densities."""

    mixtures: list[Mixture | None]  # type: ignore[misc]
    walls: list[Region | None] | None = None
    """The walls at each time. The density is then the mixture with its images in them, times `survival`."""
    first_law: dict[str, Any] | None = None
    """An `independent` initial law, where the first output is at the start and no mixture stands for it."""
    functions: list[DensityFunction | None] | None = None
    """The density at each time, where it is something better than the mixture."""
    chained: list[Mixture | None] | None = None
    """What `as_initial` gives at each time, where that is not the mixture."""
    sections: list[Confined | None] | None = None
    """Under `method.states`, the density of those at each time. There are then no mixtures."""

    def __post_init__(self) -> None:
        # `regions` was released as the name of the walls, and still gives those where a request asks for no region.
        released: Any = self.regions
        if not released or not isinstance(released, dict):
            self.walls = self.walls or released or None
            vars(self)["regions"] = self.walls
        self.dates = self.time_axis.texts(self.times) if self.time_axis else None

    def __repr__(self) -> str:
        times, particles, _ = self.points.shape
        codes = [warning.code for warning in self.warnings]
        return f"<{type(self).__name__}: states {self.states}, {times} times, {particles} particles, warnings {codes}>"

    @property
    def std(self) -> Array:
        """T×d standard deviations."""
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0))

    @property
    def time_axis(self) -> TimeAxis | None:
        """What turns any of its times into a date and back, if it has dates."""
        return TimeAxis.of(self.settings.time_origin, self.settings.time_unit)

    @property
    def readings(self) -> list[ObservationRecord]:
        """`sensors`, or `observations` as a list of one. It is empty for a forecast."""
        return [self.observations] if self.observations else self.sensors or []

    @property
    def density_columns(self) -> list[int]:
        """The positions of the states that the density is of."""
        return [self.states.index(name) for name in self.settings.method.get("states") or self.states]

    def fitted(self) -> FitRecord:
        """`fit`, for what cannot do without it."""
        if self.fit is None:
            raise UnavailableError("This result has no estimates. The request needs `fit`.")
        return self.fit

    def state_index(self, state: str | int, field: str = "state") -> int:
        """The position of a state, given by its name or its position. An error names the `field`."""
        if isinstance(state, int | np.integer) and -len(self.states) <= state < len(self.states):
            return int(state) % len(self.states)
        if state not in self.states:
            hint = suggest(str(state), self.states) or f" The states are {shorten(', '.join(self.states), 200)}."
            raise RequestError.at(f"'{shorten(str(state))}' is not a state.{hint}", field)
        return self.states.index(state)

    def time_index(self, time: When | None = None, field: str = "time") -> int:
        """The position of an output time, by default the last."""
        if time is None:
            return len(self.times) - 1
        if isinstance(text := as_text(time), str):
            return self._date_index(text, field)
        if isinstance(text, list | tuple) or np.size(text) != 1:
            raise RequestError.at("Must be one time. Make a call for each.", field)
        if holds_dates(time):
            raise RequestError.at("Must be a number or a date, and not a duration.", field)
        return self._number_index(text.item() if hasattr(text, "item") else text, field)

    def _date_index(self, text: str, field: str) -> int:
        if (axis := self.time_axis) is None:
            raise RequestError.at("Must be a number, in the unit of `times`, since this result has no dates.", field)
        if (moment := read_date(text)) is None:
            raise RequestError.at(f"'{shorten(text)}' is not a date. {ADVICE}.", field)
        if (moment.tzinfo is None) != (axis.origin.tzinfo is None):
            raise RequestError.at(unlike_zones(f"'{shorten(text)}'", axis.origin), field)
        index = int(np.argmin(np.abs(self.times - axis.time_of(moment))))
        if axis.time_of(moment) != self.times[index] and moment != (nearest := axis.date_of(self.times[index])):
            raise RequestError.at(f"{text} is not an output time. The nearest is {nearest.isoformat()}.", field)
        return index

    def _number_index(self, time: float, field: str) -> int:
        index = int(np.argmin(np.abs(self.times - time)))
        nearest = float(self.times[index])
        if not abs(nearest - time) <= 8 * np.spacing(abs(nearest)):
            raise RequestError.at(f"{time!r} is not an output time. The nearest is {nearest!r}.", field)
        return index

    def log_density_at(self, points: ArrayLike, time: When | None = None) -> Array:
        """The log density at any n×d points. Under `method.states` they have a column for each of those."""
        index = self.time_index(time)
        if start := self._independent(index):
            return start.log_density(self._read_points(points), self.region_at(index))
        if (law := self.density_at(index)) is None:
            raise UnavailableError(
                "No density function was fitted at this time. That takes the `mixture` method and a law that has a "
                "density. With no noise, the flow must also be one that can be run backward. If it is not, give every "
                "state a little noise, or use `log_density` at the returned points."
            )
        return law.log_density(self._read_points(points))

    def density_at(self, index: int) -> DensityFunction | Confined | None:
        """The best that is stored for the output time with this index."""
        if self.sections:
            return self.sections[index]
        if self.functions and self.functions[index]:
            return self.functions[index]
        mixture = self.mixtures[index]
        return None if mixture is None else Confined(mixture, self.region_at(index), self._moving(index))

    def section_at(self, index: int) -> Confined | None:
        return self.sections[index] if self.sections else None

    def marginal(self, state: str | int, time: When | None = None) -> Marginal:
        """The density and distribution function of one state, on a grid. Stopped paths are left out."""
        column = self.state_index(state)
        index = self.time_index(time)
        if (start := self._independent(index)) and not len(self.region_at(index).walled):
            return start.marginal(column)
        if (section := self.section_at(index)) and column in self.density_columns:
            return section.marginal(self.density_columns.index(column))
        if isinstance(law := self.density_at(index), Shaped):
            return law.marginal(column)
        if not isinstance(law, PulledBack):
            return self._smoothed(index, column, self.mixtures[index])
        rough = not self.mixtures[index] or self.diagnostics["mixture_error"][index] > _FIT_FOR_MARGINALS
        found = self._smoothed(index, column, None if rough else self.mixtures[index])
        return (len(self.states) == 1 and integrated(found.grid, np.exp(law.log_density(found.grid[:, None])))) or found

    def _smoothed(self, index: int, column: int, mixture: Mixture | None) -> Marginal:
        """A marginal from the mixture, or else from the ensemble's quantiles."""
        knots = self.marginal_knots[index, column]
        region = self.region_at(index)
        # Beyond a curved level the images are negative, so they cannot be summed over the other states.
        if mixture is not None and region.cuts is None:
            return Confined(mixture, region, self._moving(index)).marginal(column)
        if np.isnan(knots[0]):
            raise UnavailableError("Every path has stopped by this time.")
        if knots[0] == knots[-1]:
            raise UnavailableError(f"'{self.states[column]}' has no spread at this time: it is {float(knots[0])!r}.")
        kernels = smooth_quantiles(knots, max(self.diagnostics["effective_ensemble"] * self._moving(index), 1))
        return Confined(kernels, region.of_states([column]), self._moving(index)).marginal(0)

    def as_initial(self, time: When | None = None) -> dict[str, Any]:
        """The law at an output time, as the `initial` of a request that starts then. It passes on any time axis."""
        index = self.time_index(time)
        if self.time_axis is None:
            return self._law(index)
        axis = self.settings.model_dump(include={"time_unit", "time_origin"})
        return self._law(index) | {"as_of": {"start_time": float(self.times[index]), **axis}}

    def _law(self, index: int) -> dict[str, Any]:
        region = self.region_at(index)
        reset = self._reset_points(index)
        mixture = (self.chained[index] if self.chained else None) or (self.mixtures[index] if reset is None else None)
        fired = [name for name, event in self.events.items() if event.due[index]]
        marks: dict[str, Any] = {"fired": fired} if fired else {}
        if self._moving(index) < 1 and self.stopped is not None:
            marks["stopped"] = self.stopped[index].tolist()
            marks["stopped_by"] = {name: np.flatnonzero(rows).tolist() for name, rows in self._stoppers(index).items()}
        # Gaussians know of no wall, except that a periodic range wraps them again.
        walled = "stopped" in marks or len(region.walled) > len(region.periodic) or region.cuts is not None
        if self.first_law and not index and not walled and not marks and reset is None:
            return deepcopy(self.first_law)
        marks["states"] = list(self.states)
        if mixture is None or walled:
            weights = self._calibrated_weights(index) if walled else self.weights[index]
            points = self.points[index] if reset is None else reset
            covariance = self.covariance[index] if reset is None else cloud_moments(reset.T, weights)[1]
            marks |= self._error(index, float(weights @ weights), covariance)
            return {"type": "particles", "points": points.tolist(), "weights": weights.tolist()} | marks
        marks |= self._error(index, 0.0, self.covariance[index])
        return {"type": "gaussian_mixture"} | {name: part.tolist() for name, part in vars(mixture).items()} | marks

    def _reset_points(self, index: int) -> Array | None:
        """The returned points after the sensors' `then`, if one acts at this output time."""
        if self.after_then is None or self.times[index] not in self.after_then.times:
            return None
        return np.asarray(self.after_then.points[self.after_then.times.searchsorted(self.times[index])])

    def _error(self, index: int, added: float, covariance: Array) -> dict[str, Any]:
        """Marks a filter's law that is not exact. Taking only the returned points has `added` to its variances."""
        if self.law_errors is None or not (variance := self.law_errors.shape_variance[index] + added):
            return {}
        covariance = self.law_errors.mean_covariance[index] + added * covariance
        return {"error": {"mean_covariance": covariance.tolist(), "draws": max(1 / float(variance), 1.0)}}

    def region_at(self, index: int) -> Region:
        """The walls at the output time with this index."""
        return (self.walls[index] if self.walls else None) or Region.open(len(self.states))

    def has_first_times(self, index: int) -> bool:
        """Whether the points at an output time are the paths of `first_time`. Unsmoothed, only the last ones are."""
        return not self.readings or self.settings.smooth or index == len(self.times) - 1

    def _independent(self, index: int) -> IndependentStart | None:
        if index or not self.first_law:
            return None
        laws = IndependentLaw.model_validate(self.first_law).laws
        return IndependentStart([laws[state] for state in self.states])

    def _moving(self, index: int) -> float:
        return 1.0 if self.survival is None else float(self.survival[index])

    def _stoppers(self, index: int) -> dict[str, Array]:
        """For each event that stops paths, which of the returned ones it has."""
        if not self.has_first_times(index):
            return {}
        return {name: event.first_time <= self.times[index] for name, event in self.events.items() if event.stops}

    def _calibrated_weights(self, index: int) -> Array:
        """With these the returned points have the whole ensemble's survival, means and variances."""
        offsets = self.points[index].T - self.mean[index, :, None]
        region = self.region_at(index)
        plain = [state for state in np.flatnonzero(self.std[index]) if state not in region.periodic]
        scores = offsets[plain] / self.std[index, plain, None]
        stopped = [] if self.stopped is None else [self.stopped[index] - (1 - self._moving(index))]
        stopped += [
            rows - self.events[name].probability[index] for name, rows in self._stoppers(index).items() if rows.any()
        ]
        return calibrated(self.weights[index], np.vstack([*stopped, scores, scores**2 - 1]))

    def _read_points(self, points: ArrayLike) -> Array:
        states = [self.states[column] for column in self.density_columns]
        dimension = len(states)
        each = "of `method.states`" if self.sections else "state"
        refusal = RequestError.at(f"Needs rows of {dimension} finite numbers, one for each {each}.", "points")
        if is_frame(points):
            points = state_rows(points, states, "points")
        if holds_dates(points):
            raise refusal
        try:
            rows = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise refusal from None
        if rows.ndim < 2:
            rows = rows.reshape(-1, 1) if dimension == 1 else rows.reshape(1, -1)
        if rows.shape[1:] != (dimension,) or not np.isfinite(rows).all():
            raise refusal
        return rows
