"""The `mixture` method: at each output time, it asks the sources in turn until a density meets the tolerance."""

from contextlib import nullcontext
from functools import partial

from api_schemas.result import Notice
from proxflow.densities.choice import better
from proxflow.densities.comparison import tolerance_of
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Account, Density, Simulation
from proxflow.densities.optional import optional
from proxflow.densities.reduction import with_fewer_components
from proxflow.densities.sources.along_paths import AlongPaths, with_volume
from proxflow.densities.sources.base import NoDensity, Source
from proxflow.densities.sources.fitted import Fitted
from proxflow.densities.sources.initial import Initial, Pinched, SingularWithoutNoise
from proxflow.densities.sources.linear import Linear, LinearPieces
from proxflow.densities.sources.linearised import Linearised
from proxflow.densities.sources.projected import FromGrid, Projected
from proxflow.densities.sources.pulled_back import WidenedStart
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
    FromGrid,
    WidenedStart,
    Projected,
)
"""The exact ones come first, then the fit, and then those that refine a mixture, from the cheapest."""
_FIT_COPIES = 16
_SNAPSHOT_COPIES = 4
"""A fit holds that many arrays the size of the ensemble, and the snapshots behind one output time this many."""
_MOST_SNAPSHOT_SETS = 3
"""Later output times share their snapshots."""


class MixtureMethod:
    """The `Method` that holds the sources which apply to a scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._sources = _sources_for(scenario)
        self.system = with_volume(scenario.system) if AlongPaths in self._sources else scenario.system
        self.copies = _FIT_COPIES
        if not scenario.system.is_linear or isinstance(scenario.start, IndependentStart):
            self.copies += _SNAPSHOT_COPIES * min(len(scenario.request.times), _MOST_SNAPSHOT_SETS)

    def follow(self, simulation: Simulation) -> "_Follower":
        return _Follower(simulation, self._sources)


def _sources_for(scenario: Scenario) -> list[type[Source]]:
    """After a source that never declines, only those that refine can have a turn."""
    sources: list[type[Source]] = []
    for source in (LinearSection, FittedSection) if scenario.density_states else SOURCES:
        if (source.refines or all(one.may_decline for one in sources)) and source.applies(scenario):
            sources.append(source)
    return sources


class _Follower:
    """It asks the sources of one simulation."""

    def __init__(self, simulation: Simulation, sources: list[type[Source]]) -> None:
        self._simulation = simulation
        self._exact = ExactMoments(simulation) if simulation.scenario.system.is_linear else None
        self._sources = [source(simulation, self._exact) for source in sources]

    def move(self, stop: int) -> None:
        with self._simulation.run.clock("paths"):
            for source in self._sources:
                source.accompany(stop)
        self._simulation.move(stop)

    def density(self, output: int) -> Density:
        moments = self._exact.advance() if self._exact and self._simulation.paths.index else None
        reasons: dict[str, str] = {}
        density = with_fewer_components(self._best(output, reasons), self._simulation)
        if density.mixture and "components" in density.notes:
            density.notes["components"] = len(density.mixture)
        if reasons:
            density.notes = density.notes | {"passed_over": "; ".join(map(": ".join, reasons.items()))}
        density.moments = moments if self._simulation.scenario.start.has_moments else None
        return density

    def _best(self, output: int, reasons: dict[str, str]) -> Density:
        """Fills in the `reasons` for which sources were passed over."""
        best: Density | None = None
        for source in self._sources:
            if best and not (source.refines and self._can_be_refined(best)):
                continue
            decline = partial(reasons.setdefault, source.name)
            with optional(source.scenario.system.graph, decline) if source.may_decline else nullcontext():
                answer = source.density(output, best)
                if isinstance(answer, NoDensity):
                    return Density(warnings=[no_density(answer.reason, source.paths.time)])
                if answer:
                    best = better(best, answer, source.evidence, self._simulation) if best else answer
                    if best.function is not answer.function:
                        decline("it was no better on the paths, or too large to store")
        assert best
        return best

    def _can_be_refined(self, density: Density) -> bool:
        scenario, _, paths, _ = self._simulation
        is_too_rough = (density.error or 0) > tolerance_of(scenario)
        return bool(is_too_rough and density.mixture and paths.index and scenario.system.noises)

    def account(self) -> Account:
        has_history = self._simulation.scenario.start.has_moments
        return Account(history=self._exact.history() if self._exact and has_history else None)


def no_density(reason: str, time: float) -> Notice:
    return Notice(
        code="no_density",
        message=f"The law at t = {time:.6g} has no density, because {reason}, so `log_density` is null there. Points, "
        "moments and marginals hold. For a density, give every state some noise or initial spread, or drop the states "
        "that others determine.",
    )
