"""The `mixture` method: at each output time, the density of the first source that has one, or of a rival."""

from api_schemas.result import Notice
from proxflow.densities.contest import Contest
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Account, Density, Simulation
from proxflow.densities.optional import passing_over
from proxflow.densities.sources.along_paths import AlongPaths, with_volume
from proxflow.densities.sources.base import NoDensity, Source
from proxflow.densities.sources.evident import Initial, Pinched, SingularWithoutNoise
from proxflow.densities.sources.fitted import Fitted
from proxflow.densities.sources.linear import Linear
from proxflow.densities.sources.linear_pieces import LinearPieces
from proxflow.densities.sources.linearised import Linearised
from proxflow.densities.sources.sections import FittedSection, LinearSection
from proxflow.laws.independent import IndependentStart
from proxflow.requests.scenario import Scenario

SOURCES: tuple[type[Source], ...] = (
    Initial,
    Pinched,
    AlongPaths,
    SingularWithoutNoise,
    Linear,
    LinearPieces,
    Linearised,
    Fitted,
)
"""The most exact come first."""
_COPIES, _SNAPSHOT_COPIES, _MOST_SNAPSHOT_SETS = 16, 4, 3
"""Of the ensemble: for a fit, and for the snapshots behind one output time. Later times share theirs."""


class MixtureMethod:
    def __init__(self, scenario: Scenario) -> None:
        system = scenario.system
        self._sources = _sources_for(scenario)
        self.system = with_volume(system) if AlongPaths in self._sources else system
        snapshot_sets = (
            0
            if system.is_linear and not isinstance(scenario.start, IndependentStart)
            else min(len(scenario.request.times), _MOST_SNAPSHOT_SETS)
        )
        self.copies = _COPIES + _SNAPSHOT_COPIES * snapshot_sets

    def follow(self, simulation: Simulation) -> "_Follower":
        return _Follower(simulation, self._sources)


def _sources_for(scenario: Scenario) -> list[type[Source]]:
    sources = []
    for source in (LinearSection, FittedSection) if scenario.density_states else SOURCES:
        if source.applies(scenario):
            sources.append(source)
            if source.always_answers:
                break
    return sources


class _Follower:
    def __init__(self, simulation: Simulation, sources: list[type[Source]]) -> None:
        self._simulation = simulation
        self._exact = ExactMoments(simulation) if simulation.scenario.system.is_linear else None
        self._sources = [source(simulation, self._exact) for source in sources]
        self._contest = Contest(simulation)

    def move(self, stop: int) -> None:
        with self._simulation.run.clock("paths"):
            for source in self._sources:
                source.accompany(stop)
        self._simulation.move(stop)

    def density(self, output: int) -> Density:
        moments = self._exact.advance() if self._exact and self._simulation.paths.index else None
        with passing_over() as reasons:
            density = self._best(output, reasons)
        if reasons:
            density.notes = density.notes | {"passed_over": "; ".join(map(": ".join, reasons.items()))}
        density.moments = moments if self._simulation.scenario.start.has_moments else None
        return density

    def _best(self, output: int, reasons: dict[str, str]) -> Density:
        if not self._simulation.scenario.density_states:
            self._contest.begin(output)
        for source in self._sources:
            if isinstance(answer := source.density(output), NoDensity):
                return Density(warnings=[no_density(answer.reason, self._simulation.paths.time)])
            if isinstance(answer, Density):
                return self._contest.best(answer, output)
            if answer.reason:
                reasons[source.name] = answer.reason
        raise AssertionError("The last source always answers.")

    def account(self) -> Account:
        return Account(
            history=self._exact.history() if self._exact and self._simulation.scenario.start.has_moments else None
        )


def no_density(reason: str, time: float) -> Notice:
    return Notice(
        code="no_density",
        message=f"The law at t = {time:.6g} has no density, because {reason}, so `log_density` is null there. Points, "
        "moments and marginals hold. For a density, give every state some noise or initial spread, or drop the states "
        "that others determine.",
    )
