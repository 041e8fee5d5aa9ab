"""Detects filter divergence, which the warnings call a lost track.

The symptoms are too few effective paths, a noisy likelihood, and innovations that fail the tests of `consistency`.
Another filter that shows one is then compared with a small particle filter, which decides.
"""

from dataclasses import replace

import numpy as np

from proxflow.errors import SolveError
from proxflow.sequential import consistency
from proxflow.sequential.collectors import LikelihoodCollector
from proxflow.sequential.filters.base import Filter, Symptom
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.loop import run_through
from proxflow.sequential.setup import Setup

MANY_STATES = 10
"""Beyond this, weighted paths that run short cannot be rejuvenated better than a Kalman gain moves them."""
_CHECKING_PATHS = 4000
_LOST_PATHS = 10
"""Effective paths under which a filter has lost the law."""
_SIGNIFICANT = 3
"""A difference of so many standard errors is not put down to chance."""
_MOST_OFFSET = 1.0
_MOST_RATIO = 2.0
"""Two filters' last means may differ by so many standard deviations, and those by this factor."""


def lost_track_warning(filter: Filter, readings: LikelihoodCollector) -> str | None:
    """A warning's message, if the filter may have lost the track."""
    symptoms = _suspicions(filter, readings) if filter.can_lose_track() else filter.own_symptoms()
    if not symptoms:
        return None
    time, symptom = min(symptoms)
    asked = filter.scenario.request.filter
    advice = "Leave `filter` out, raise" if asked and asked.type == filter.name else "Raise"
    return (
        f"From t = {time:.10g} on, the `{filter.name}` filter may have lost the track: {symptom}. "
        f"{advice} `ensemble`, or check that the model's noise, its prior and the sensor's error are wide enough."
    )


def _suspicions(filter: Filter, readings: LikelihoodCollector) -> list[Symptom]:
    """What the run shows by itself, unless paths can check it."""
    symptoms = _symptoms(readings, filter.scenario.ensemble)
    is_due = not isinstance(filter, ParticleFilter) and (symptoms or filter.needs_check())
    return _differences(readings, paths) if is_due and (paths := _checking_run(filter)) else symptoms


def agree(one: LikelihoodCollector, other: LikelihoodCollector) -> bool:
    """Whether two runs have the same likelihood and last law, and are precise enough to show it."""
    return np.hypot(one.stderr, other.stderr) < _allowance(one) and not _differences(one, other)


def _symptoms(readings: LikelihoodCollector, paths: int) -> list[Symptom]:
    few = np.flatnonzero(readings.effective < min(_LOST_PATHS, paths / 10))
    # A noisy likelihood is unbiased, so its logarithm is too low by half its variance.
    biased = readings.stderr**2 / 2 > max(_SIGNIFICANT * readings.stderr, _allowance(readings))
    symptoms = [(readings.times[row], "hardly any of its paths explain the observation") for row in few[:1]]
    if biased:
        symptoms.append(
            (readings.times[np.argmin(readings.effective)], "its likelihood is too noisy to have a sound logarithm")
        )
    for sensor, log in readings.by_sensor.items():
        what = f"the readings of {sensor.title}" if len(readings.by_sensor) > 1 else "the observations"
        rows = {
            f"its predictions keep missing {what}": consistency.first_bad_window(log.residuals),
            f"{what} keep pointing to a state far from its paths": consistency.first_bad_run(log.conflicts),
        }
        symptoms += [(sensor.times[row], symptom) for symptom, row in rows.items() if row is not None]
    return symptoms


def _checking_run(filter: Filter) -> LikelihoodCollector | None:
    """A run of the particle filter with fewer paths, or None if that cannot be trusted either."""
    scenario = filter.scenario
    rows = filter.scenario.particles
    fewer = replace(scenario, ensemble=rows * -(-_CHECKING_PATHS // rows) if rows < _CHECKING_PATHS else rows)
    setup = Setup(
        filter.setup.run, filter.schemes, strict=scenario.system.dimension > MANY_STATES, likelihood_only=True
    )
    try:
        run_through(ParticleFilter(fewer, setup), paths := LikelihoodCollector(scenario.sensors))
    except SolveError:
        return None
    return paths if paths.effective.min() >= _LOST_PATHS and paths.stderr < _allowance(paths) else None


def _differences(one: LikelihoodCollector, paths: LikelihoodCollector) -> list[Symptom]:
    gaps = np.abs(np.cumsum(one.logs - paths.logs))
    if gaps[-1] > max(_allowance(one), _SIGNIFICANT * np.hypot(one.stderr, paths.stderr)):
        return [
            (
                one.times[np.argmax(gaps >= 1)],
                f"its log likelihood is {one.total:.6g}, and that of paths {paths.total:.6g}",
            )
        ]
    mean, spread = one.last_law
    other_mean, other_spread = paths.last_law
    wider = np.maximum(spread, other_spread)
    narrower = np.minimum(spread, other_spread)
    rounding = 1e-6 * np.abs(mean) + 1e-3 * (narrower == 0) * np.abs(other_mean)
    apart = (np.abs(mean - other_mean) > _MOST_OFFSET * wider + rounding) | (wider > _MOST_RATIO * narrower + rounding)
    return [(one.times[-1], "weighted paths end with another mean or spread")] if apart.any() else []


def _allowance(readings: LikelihoodCollector) -> float:
    """By how much a log likelihood may be off."""
    return max(1.0, 0.01 * readings.values)
