"""Whether a filter's run can be trusted."""

from dataclasses import replace

import numpy as np

from proxflow.errors import SolveError
from proxflow.sequential import consistency
from proxflow.sequential.collectors import LikelihoodCollector
from proxflow.sequential.filters.base import Filter
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.loop import run_through
from proxflow.sequential.setup import Setup

MANY_STATES = 10
"""Beyond this, weighted paths that run short cannot be renewed better than a Kalman gain moves them."""
_CHECKING_PATHS = 4000
_LOST_PATHS = 10
"""Effective paths under which a filter has lost the law."""
_SURE = 3
"""In standard errors."""
_MOST_OFFSET, _MOST_RATIO = 1.0, 2.0
"""Between the last laws of two filters: of their means in standard deviations, and of those."""
Sign = tuple[float, str]
"""The time at which something first shows, and what that is."""


def trouble_of(filter: Filter, readings: LikelihoodCollector) -> str | None:
    """A warning's message, if the filter may have lost the track."""
    if not filter.can_lose_track():
        return None
    signs = _signs(readings, filter.scenario.ensemble)
    if not isinstance(filter, ParticleFilter) and (signs or filter.needs_check()) and (paths := _checking_run(filter)):
        signs = _differences(readings, paths)
    if not signs:
        return None
    (time, sign), asked = min(signs), filter.scenario.request.filter
    advice = "Leave `filter` out, raise" if asked and asked.type != "auto" else "Raise"
    return (
        f"From t = {time:.10g} on, the `{filter.name}` filter may have lost the track: {sign}. "
        f"{advice} `ensemble`, or check that the model's noise, its prior and the sensor's error are wide enough."
    )


def agree(one: LikelihoodCollector, other: LikelihoodCollector) -> bool:
    return np.hypot(one.stderr, other.stderr) < _allowance(one) and not _differences(one, other)


def _signs(readings: LikelihoodCollector, paths: int) -> list[Sign]:
    few = np.flatnonzero(readings.effective < min(_LOST_PATHS, paths / 10))
    # A noisy likelihood is unbiased, so its logarithm is too low by half its variance.
    biased = readings.stderr**2 / 2 > max(_SURE * readings.stderr, _allowance(readings))
    signs = [(readings.times[row], "hardly any of its paths explain the observation") for row in few[:1]]
    if biased:
        signs.append(
            (readings.times[np.argmin(readings.effective)], "its likelihood is too noisy to have a sound logarithm")
        )
    for sensor, log in readings.by_sensor.items():
        what = f"the readings of {sensor.title}" if len(readings.by_sensor) > 1 else "the observations"
        rows = {
            f"its predictions keep missing {what}": consistency.first_bad_window(log.residuals),
            f"{what} keep pointing to a state far from its paths": consistency.first_bad_run(log.misfits),
        }
        signs += [(sensor.times[row], sign) for sign, row in rows.items() if row is not None]
    return signs


def _checking_run(filter: Filter) -> LikelihoodCollector | None:
    """Of the particle filter, with fewer paths. None unless that can be trusted."""
    scenario, rows = filter.scenario, filter.scenario.particles
    fewer = replace(scenario, ensemble=rows * -(-_CHECKING_PATHS // rows) if rows < _CHECKING_PATHS else rows)
    setup = Setup(filter.setup.run, filter.schemes, strict=scenario.system.dimension > MANY_STATES, brief=True)
    try:
        run_through(ParticleFilter(fewer, setup), paths := LikelihoodCollector(scenario.sensors))
    except SolveError:
        return None
    return paths if paths.effective.min() >= _LOST_PATHS and paths.stderr < _allowance(paths) else None


def _differences(one: LikelihoodCollector, paths: LikelihoodCollector) -> list[Sign]:
    gaps = np.abs(np.cumsum(one.logs - paths.logs))
    if gaps[-1] > max(_allowance(one), _SURE * np.hypot(one.stderr, paths.stderr)):
        return [
            (
                one.times[np.argmax(gaps >= 1)],
                f"its log likelihood is {one.total:.6g}, and that of paths {paths.total:.6g}",
            )
        ]
    (mean, spread), (other_mean, other_spread) = one.last_law, paths.last_law
    wider, narrower = np.maximum(spread, other_spread), np.minimum(spread, other_spread)
    rounding = 1e-6 * np.abs(mean) + 1e-3 * (narrower == 0) * np.abs(other_mean)
    apart = (np.abs(mean - other_mean) > _MOST_OFFSET * wider + rounding) | (wider > _MOST_RATIO * narrower + rounding)
    return [(one.times[-1], "weighted paths end with another mean or spread")] if apart.any() else []


def _allowance(readings: LikelihoodCollector) -> float:
    """By how much a log likelihood may be off."""
    return max(1.0, 0.01 * readings.values)
