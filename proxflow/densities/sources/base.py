"""The protocol that every way to a density follows."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from proxflow.densities.choice import Evidence
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.laws.gaussians import Frame, Mixture, is_regular
from proxflow.requests.scenario import Scenario


class NoDensity(NamedTuple):
    """The law has no density to give."""

    reason: str


Answer = Density | NoDensity | None


class Source(ABC):
    """One way to the density of a simulation's law, with an estimate of its error."""

    name = ""
    """The diagnostic `passed_over` gives its reasons under this name."""
    may_decline = False
    """If so it may answer None where it is not meant, or raise `DeclinedError` with a reason."""
    refines = False
    """If so it is asked only after another, whose mixture has missed the tolerance. It must answer with a function."""
    evidence = Evidence()
    """How such an answer is judged."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        self.simulation = simulation
        self.exact = exact
        self.scenario, self.plan, self.paths, self.run = simulation

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        """It is asked on submission, so it must be quick."""
        return True

    def accompany(self, stop: int) -> None:  # noqa: B027
        """May take the paths part of the way to step `stop`, to look at them there."""

    @abstractmethod
    def density(self, output: int, best: Density | None = None) -> Answer:
        """Answers for the output time with this index, which the paths have reached. `best` is the one to refine."""


def describe_flat(rank: int, size: int) -> str:
    return f"it spreads in only {rank} of its {size} dimensions" if rank else "it is a single point"


def flatness(law: Mixture) -> NoDensity | None:
    """Says why Gaussians have no density, if any of them is singular."""
    if is_regular(law.covariances):
        return None
    size = law.means.shape[1]
    rank = min(Frame.of(0 * law.means[0], one).rank for one in law.covariances[:16])
    return NoDensity(describe_flat(min(rank, size - 1), size))
