"""What a source is: one way to a density, which gives it or the reason why not."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.method import Density, Simulation
from proxflow.requests.scenario import Scenario


class Declined(NamedTuple):
    """This source cannot give the density, but a later one may."""

    reason: str = ""
    """For the diagnostics. There is none where the source is not meant for this time."""


class NoDensity(NamedTuple):
    """The law has no density to give."""

    reason: str


Answer = Density | Declined | NoDensity


class Source(ABC):
    name: str
    """Of one that may decline, as `density_source` has it."""
    always_answers = True
    """Whether it never declines, so that the sources after it need not be made."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        self.simulation, self.exact = simulation, exact
        self.scenario, self.plan, self.paths, self.run = simulation

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return True

    def accompany(self, stop: int) -> None:  # noqa: B027
        """May take the paths part of the way to step `stop`, to look at them there."""

    @abstractmethod
    def density(self, output: int) -> Answer:
        """At the output time with this index, which the paths have reached."""


def describe_flat(rank: int, size: int) -> str:
    return f"it spreads in only {rank} of its {size} dimensions" if rank else "it is a single point"
