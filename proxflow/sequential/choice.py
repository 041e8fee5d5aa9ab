"""Which filter takes a job, and whether its answer can be trusted."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from api_schemas.result import Notice
from proxflow.errors import RequestError, SolveError
from proxflow.requests.scenario import Scenario
from proxflow.sequential import consistency
from proxflow.sequential.collectors import Collector, LikelihoodCollector
from proxflow.sequential.filters.base import Filter, Setup, UnsuitedError
from proxflow.sequential.filters.ensemble_kalman import EnsembleKalmanFilter
from proxflow.sequential.filters.grid import GridFilter
from proxflow.sequential.filters.kalman import KalmanFilter
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.filters.paths import PathFilter
from proxflow.sequential.filters.unscented import UnscentedFilter
from proxflow.sequential.loop import run_through

Kept = TypeVar("Kept", bound=Collector)
FILTERS: dict[str, type[Filter]] = {
    kind.name: kind for kind in (KalmanFilter, GridFilter, UnscentedFilter, ParticleFilter, EnsembleKalmanFilter)
}
"""In the order in which `auto` tries them."""
_MANY_STATES = 10
"""Beyond this, weighted paths that run short cannot be renewed better than a Kalman gain moves them."""
_CHECKING_PATHS = 4000
_LOST_PATHS = 10
"""Effective paths under which a filter has lost the law."""
_SURE = 3
"""In standard errors."""


class Outcome(NamedTuple, Generic[Kept]):
    filter: Filter
    collector: Kept
    readings: LikelihoodCollector
    trouble: tuple[float, str] | None = None
    """The time from which it cannot be trusted, and the sign of that."""

    @property
    def warnings(self) -> list[Notice]:
        if not self.trouble:
            return []
        time, sign = self.trouble
        request = self.filter.scenario.request
        advice = "Leave `filter` out, raise" if request.filter and request.filter.type != "auto" else "Raise"
        message = (
            f"From t = {time:.10g} on, the `{self.filter.name}` filter may have lost the track: {sign}. {advice} "
            "`ensemble`, or check that the model's noise, its prior and the sensor's error are wide enough."
        )
        return [Notice(code="filter_inconsistent", message=message)]


def check_filter(scenario: Scenario) -> None:
    """Refuses a filter that was asked for and does not apply."""
    if (name := _asked(scenario)) and (need := FILTERS[name].objection(scenario)):
        raise RequestError.at(f"`{name}` needs {need}. Leave `filter` out, or use `particle`.", "filter")


def run_filter(
    scenario: Scenario, setup: Setup, collect: Callable[[], Kept], kinds: list[type[Filter]] | None = None
) -> Outcome[Kept]:
    """By the first of the filters that keeps the track, or else by the one that does best."""
    doubted, gave_up = list[Outcome[Kept]](), list[tuple[float, str]]()
    for kind, strict in _candidates(scenario, kinds):
        if doubted and kind is ParticleFilter and any(isinstance(one.filter, kind) for one in doubted):
            continue
        try:
            outcome = _judged(_attempt(kind(scenario, setup._replace(strict=strict)), collect()))
        except UnsuitedError as error:
            gave_up += [(scenario.request.start_time, error.detail.rstrip("."))] * bool(_asked(scenario))
            continue
        except SolveError:
            if (strict and kind is not ParticleFilter) or doubted:
                continue
            raise
        if not outcome.trouble:
            return outcome._replace(trouble=next(iter(gave_up), None))
        for other in doubted:
            if _agree(other.readings, outcome.readings):  # Then it is the data that are unlikely.
                return other._replace(trouble=None)
        doubted.append(outcome)
    return max(doubted, key=lambda one: one.readings.total - one.readings.stderr)


def suited_filters(scenario: Scenario) -> list[type[Filter]]:
    """Those that may take it, in order. One that has no noise of its own cannot count that of its start."""
    if name := _asked(scenario):
        return [FILTERS[name], *[ParticleFilter] * (name == "grid")]
    kinds = [kind for kind in FILTERS.values() if kind.objection(scenario) is None]
    return [kind for kind in kinds if issubclass(kind, PathFilter) or not scenario.effective_draws]


def _candidates(scenario: Scenario, kinds: list[type[Filter]] | None) -> Iterator[tuple[type[Filter], bool]]:
    """Each with whether it is to give way as soon as another would do better."""
    kinds = kinds or suited_filters(scenario)
    crowded = scenario.system.dimension > _MANY_STATES and EnsembleKalmanFilter in kinds and len(kinds) > 1
    for kind in kinds:
        yield (
            kind,
            crowded if kind is ParticleFilter else kind in (GridFilter, UnscentedFilter) and ParticleFilter in kinds,
        )
    if crowded:
        yield ParticleFilter, False


def _asked(scenario: Scenario) -> str | None:
    asked = scenario.request.filter
    return asked.type if asked and asked.type != "auto" else None


def _attempt(filter: Filter, collector: Kept) -> Outcome[Kept]:
    run_through(filter, collector)
    assert collector.readings
    return Outcome(filter, collector, collector.readings)


def _judged(outcome: Outcome[Kept]) -> Outcome[Kept]:
    filter, readings = outcome.filter, outcome.readings
    if not filter.can_lose_track:
        return outcome
    signs = _signs(readings)
    if filter.needs_check() and (paths := _checking_run(filter)):
        if _agree(readings, paths):
            return outcome
        gaps = np.abs(np.cumsum(readings.logs - paths.logs))
        sign = f"its log likelihood is {readings.total:.6g}, where weighted paths give {paths.total:.6g}"
        signs.append((int(np.argmax(gaps >= min(1, gaps[-1]))), sign))
    return outcome._replace(trouble=(readings.sensor.times[min(signs)[0]], min(signs)[1]) if signs else None)


def _signs(readings: LikelihoodCollector) -> list[tuple[int, str]]:
    """Each with the row at which it first shows."""
    few = np.flatnonzero(readings.effective < min(_LOST_PATHS, readings.effective.max() / 10))
    # A noisy likelihood is unbiased, so its logarithm is too low by half its variance.
    biased = readings.stderr**2 / 2 > max(_SURE * readings.stderr, _allowance(readings))
    signs = [
        (consistency.first_bad_window(readings.residuals), "its predictions keep missing the observations"),
        (consistency.first_bad_run(readings.misfits), "the observations keep pointing to a state far from its paths"),
        (few[0] if len(few) else None, "hardly any of its paths explain the observation"),
        (np.argmin(readings.effective) if biased else None, "its likelihood is too noisy to have a sound logarithm"),
    ]
    return [(int(row), sign) for row, sign in signs if row is not None]


def _checking_run(filter: Filter) -> LikelihoodCollector | None:
    """Of the particle filter, with fewer paths. None unless that can be trusted."""
    scenario, rows = filter.scenario, filter.scenario.particles
    assert scenario.sensor
    fewer = min(scenario.ensemble, rows * -(-_CHECKING_PATHS // rows))
    setup = Setup(filter.setup.run, strict=scenario.system.dimension > _MANY_STATES, brief=True)
    try:
        paths = _attempt(
            ParticleFilter(replace(scenario, ensemble=fewer), setup), LikelihoodCollector(scenario.sensor)
        ).readings
    except SolveError:
        return None
    return paths if paths.effective.min() >= _LOST_PATHS and paths.stderr < _allowance(paths) else None


def _agree(one: LikelihoodCollector, other: LikelihoodCollector) -> bool:
    noise = np.hypot(one.stderr, other.stderr)
    return abs(one.total - other.total) <= max(_allowance(one), _SURE * noise) and noise < _allowance(one)


def _allowance(readings: LikelihoodCollector) -> float:
    """By how much a log likelihood may be off."""
    return max(1.0, 0.01 * readings.values)
