"""Which filter takes a job: the cheapest that is right for it."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from api_schemas.result import Notice
from proxflow.errors import RequestError, SolveError
from proxflow.laws.initial import SampledStart
from proxflow.requests.scenario import Scenario
from proxflow.sequential.collectors import Collector, LikelihoodCollector
from proxflow.sequential.filters.base import Filter, UnsuitedError
from proxflow.sequential.filters.ensemble_kalman import EnsembleKalmanFilter
from proxflow.sequential.filters.grid import GridFilter
from proxflow.sequential.filters.kalman import KalmanFilter
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.filters.paths import PathFilter
from proxflow.sequential.filters.unscented import UnscentedFilter
from proxflow.sequential.loop import run_through
from proxflow.sequential.lost_track import MANY_STATES, agree, lost_track_warning
from proxflow.sequential.setup import Setup
from proxflow.sequential.smoothers import SMOOTHERS

Kept = TypeVar("Kept", bound=Collector)
FILTERS: dict[str, type[Filter]] = {
    kind.name: kind for kind in (KalmanFilter, GridFilter, UnscentedFilter, ParticleFilter, EnsembleKalmanFilter)
}
"""In the order in which `auto` tries them."""


class Outcome(NamedTuple, Generic[Kept]):
    """One filter's run: what was collected, and any reason to distrust it."""

    filter: Filter
    collector: Kept
    readings: LikelihoodCollector
    warning_text: str | None = None
    """Why it cannot be trusted, from which time on, and what to try."""

    @property
    def warnings(self) -> list[Notice]:
        return [Notice(code="filter_inconsistent", message=self.warning_text)] if self.warning_text else []


def check_filter(scenario: Scenario) -> None:
    """Refuses a filter that was asked for and does not apply."""
    if scenario.request.method.type == "grid" and (scenario.sensors or scenario.request.fit):
        raise RequestError.at("`grid` takes no observations. To filter on a grid, give it as the `filter`.", "method")
    if (name := _asked(scenario)) and (need := FILTERS[name].objection(scenario)):
        raise RequestError.at(f"`{name}` needs {need}. Leave `filter` out, or use `particle`.", "filter")


def run_filter(
    scenario: Scenario, setup: Setup, collect: Callable[[], Kept], kinds: list[type[Filter]]
) -> Outcome[Kept]:
    """Runs the first of these filters that keeps the track, or else returns the one that does best."""
    distrusted = list[Outcome[Kept]]()
    refusal = None
    for kind, strict in _candidates(scenario, kinds):
        if any(isinstance(one.filter, kind) for one in distrusted):
            continue
        try:
            outcome = attempt(kind(scenario, setup._replace(strict=strict)), collect())
        except SolveError as error:
            if isinstance(error, UnsuitedError) and kind.name == _asked(scenario) and kind is not kinds[-1]:
                refusal = f"{error.detail} The `particle` filter ran in its place."
            elif not distrusted and (_asked(scenario) or len(kinds) == 1 or (kind is ParticleFilter and not strict)):
                raise
            continue
        for other in distrusted:
            if agree(other.readings, outcome.readings):  # Then it is the data that are unlikely.
                return other._replace(warning_text=None)
        if (warning_text := lost_track_warning(outcome.filter, outcome.readings)) is None:
            return outcome._replace(warning_text=refusal)
        distrusted.append(outcome._replace(warning_text=f"{refusal} {warning_text}" if refusal else warning_text))
        if kind.name == _asked(scenario):
            break
    return max(distrusted, key=lambda one: one.readings.total - one.readings.stderr)


def suited_filters(scenario: Scenario) -> list[type[Filter]]:
    """Returns them in order. Only paths count the noise of their start, and look out for brief things."""
    if name := _asked(scenario):
        return [FILTERS[name], *[ParticleFilter] * (name == "grid")]
    kinds = [kind for kind in FILTERS.values() if kind.objection(scenario) is None]
    is_inexact = scenario.start_error or isinstance(scenario.start, SampledStart)
    needs_paths = is_inexact or scenario.narrow_features.switches or scenario.narrow_features.pulses
    return [kind for kind in kinds if issubclass(kind, PathFilter) or not needs_paths]


def _candidates(scenario: Scenario, kinds: list[type[Filter]]) -> Iterator[tuple[type[Filter], bool]]:
    """Yields each with whether it is to give way as soon as another would do better."""
    crowded = scenario.system.dimension > MANY_STATES and EnsembleKalmanFilter in kinds and ParticleFilter in kinds
    for kind in kinds:
        yield kind, crowded if kind is ParticleFilter else ParticleFilter in kinds
    if crowded:
        yield ParticleFilter, False


def _asked(scenario: Scenario) -> str | None:
    asked = scenario.request.filter
    return asked.type if asked and asked.type != "auto" else None


def attempt(filter: Filter, collector: Kept) -> Outcome[Kept]:
    """Runs a filter, and gives no verdict on it."""
    smooths = filter.scenario.request.smooth and not filter.setup.likelihood_only
    run_through(filter, collector, SMOOTHERS[filter.name](filter) if smooths else None)
    assert collector.readings
    return Outcome(filter, collector, collector.readings)
