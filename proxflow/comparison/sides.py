"""What a comparison keeps of a result at one time, or of the user's points. It is small beside a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from api_schemas.base import shorten
from api_schemas.comparison import MOST_POINTS
from api_schemas.findings import holds_dates
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.comparison.densities import Law, law_of
from proxflow.errors import LimitError, RequestError
from proxflow.outputs.solution import Solution, When
from proxflow.requests.frames import state_rows
from proxflow.requests.frames.columns import is_frame

_MOST_VALUES = 2**21
"""Of a result's points. Few of more would be used."""
_PLACE = ("with", "points")


@dataclass(frozen=True)
class Side:
    """One of the two things that are compared: weighted points, with their density if they have one."""

    time: float
    states: list[str]
    periods: Array
    """Of each state, or 0."""
    points: Array
    """n×d. Stopped paths are where they stopped."""
    weights: Array
    seed: int | None = None
    """Only a job has one."""
    shared: float = 0.0
    """The variance of the error that all the points have in common, as a share of one point's own."""
    law: Law | None = None
    date: str | None = None
    time_unit: str | None = None
    warnings: list[Notice] = field(default_factory=list)


def own_side(result: Solution, time: When | None, states: str | Iterable[str] | None, points: Any = None) -> Side:
    """`points` that are as wide as `method.states` are taken to be of those."""
    if states is None:
        fits = points is not None and _has_only(points, [result.states[k] for k in result.density_columns], result)
        return _side(result, result.time_index(time), result.density_columns if fits else range(len(result.states)))
    columns = [result.state_index(one, "states") for one in ([states] if isinstance(states, str) else states)]
    if not columns or len(set(columns)) < len(columns):
        raise RequestError.at("Needs at least one state, and each only once.", "states")
    return _side(result, result.time_index(time), columns)


def job_side(result: Solution, own: Side) -> Side:
    """At the same date if both have dates, and else at the same `t`. States are matched by name."""
    if missing := [name for name in own.states if name not in result.states]:
        detail = f"The other job has no state '{missing[0]}'. Its states are {shorten(', '.join(result.states), 200)}."
        raise RequestError.at(f"{detail} Name those that both have.", "states")
    by_date = own.date if result.dates else None
    units = {own.time_unit, result.settings.time_unit} - {None}
    if len(units) > 1 and not by_date:
        raise RequestError.at("The jobs differ in `time_unit`, and have no dates to match their times by.", "time")
    try:
        index = result.time_index(by_date or own.time)
    except RequestError as error:
        raise RequestError.at(f"In the other job, {error.errors[0].detail}", "time") from None
    other = _side(result, index, [result.states.index(name) for name in own.states])
    for state in np.flatnonzero(~np.isclose(own.periods, other.periods, rtol=1e-4, atol=0)):
        raise RequestError.at(f"'{own.states[state]}' does not have the same period in both jobs.", "states")
    return other


def point_side(points: Any, own: Side) -> Side:
    width = len(own.states)
    detail = f"Needs rows of {width} finite numbers, for {shorten(', '.join(own.states), 200)}. `states` names others."
    points = state_rows(points, own.states, *_PLACE) if is_frame(points) else points
    try:
        rows = np.array(points, float)
    except (TypeError, ValueError):
        raise RequestError.at(detail, *_PLACE) from None
    rows = rows if rows.ndim > 1 else rows.reshape(-1, 1) if width == 1 else rows.reshape(1, -1)
    if holds_dates(points) or rows.shape[1:] != (width,) or not rows.size or not (np.abs(rows) < 1e150).all():
        raise RequestError.at(detail, *_PLACE)
    if len(rows) > MOST_POINTS:
        raise LimitError.at(f"Has {len(rows):,} points, and the limit is {MOST_POINTS:,}.", *_PLACE)
    return Side(own.time, own.states, own.periods, rows, np.full(len(rows), 1 / len(rows)))


def _has_only(points: Any, names: list[str], result: Solution) -> bool:
    if is_frame(points):
        return set(result.states) & {str(name).removeprefix("state.") for name in points.columns} == set(names)
    first = next(iter(points), ()) if isinstance(points, list | tuple) or np.ndim(points) else points
    return len(names) < len(result.states) and (len(first) if isinstance(first, list) else np.size(first)) == len(names)


def _side(result: Solution, index: int, states: Iterable[int]) -> Side:
    columns = list(states)
    region = result.region_at(index)
    count = result.weights.shape[1]
    periods = np.zeros(len(result.states))
    periods[region.periodic] = np.ptp(region.bounds[region.periodic], axis=1)
    rows = np.random.default_rng(0).permutation(count)[: _MOST_VALUES // len(columns)]
    rows.sort()
    weights = result.weights[index, rows]
    return Side(
        time=float(result.times[index]),
        states=[result.states[column] for column in columns],
        periods=periods[columns],
        points=result.points[index, rows[:, None], columns],
        weights=weights / weights.sum(),
        seed=result.settings.seed,
        shared=_shared(result, index, columns),
        law=law_of(result, index, columns),
        date=result.dates[index] if result.dates else None,
        time_unit=result.settings.time_unit,
        warnings=result.warnings,
    )


def _shared(result: Solution, index: int, columns: list[int]) -> float:
    """Under a filter or a mean field, the law is less sure than so many independent paths would make it."""
    spreads = result.std[index, columns]
    errors = result.mean_stderr[index, columns]
    varies = spreads > 1e-12 * np.abs(result.mean[index, columns])
    found = np.max(errors[varies] / spreads[varies], initial=0.0) ** 2
    if result.readings:  # Copies of one path are alike, so a filter's points are not even independent of that error.
        return float(max(found, result.law_errors.shape_variance[index] if result.law_errors else 0.0))
    weights = result.weights[index]
    return float(max(found - len(weights) * (weights @ weights) / result.settings.ensemble, 0.0))
