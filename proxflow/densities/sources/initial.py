"""What is known before any path moves: the initial law, and some laws that have no density."""

import numpy as np

from proxflow.densities.method import Density
from proxflow.densities.optional import DeclinedError
from proxflow.densities.sources.base import Answer, NoDensity, Source
from proxflow.laws.confined import Confined
from proxflow.laws.copula import CopulaStart
from proxflow.laws.gaussians import Mixture
from proxflow.laws.initial import GaussianStart, SampledStart
from proxflow.paths.regions import region_of
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario

_NOTES = {"density_source": "initial"}


class Initial(Source):
    """The start's own density, before any step."""

    name = "initial"
    may_decline = True

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return not isinstance(scenario.start, SampledStart)

    def density(self, output: int, best: Density | None = None) -> Answer:
        start = self.scenario.start
        if self.paths.index:
            return None
        tally = self.paths.tally
        region = region_of(self.paths) or self.paths.region
        if self.scenario.system.rules.resets and tally.resets.any():
            raise DeclinedError("an event has reset the start")
        if not start.has_density:
            return NoDensity("the initial law is singular or made of particles")
        stopped = self.paths.points[:, ~tally.moving]
        if not tally.moving.any() or region.contains(stopped).any():
            raise DeclinedError("more than a flat wall has stopped the start")
        if isinstance(start, CopulaStart) and region.sides.any():
            raise DeclinedError("walls have folded or cut the copula")
        if not isinstance(start, GaussianStart):
            found = self.scenario.long_run.mixture if self.scenario.long_run else None
            stored, error = found or (None, 0.0)
            return Density(start.log_density(self.simulation.returned(), region), error, stored, notes=_NOTES)
        law = start.law
        mass = 1.0
        error = 0.0
        if stopped.size:
            shares = Confined(law, region).shares
            mass = float(self.paths.weights @ tally.moving)
            error = abs(float(np.log(mass / (shares @ law.weights))))
            law = Mixture(law.weights * shares, law.means, law.covariances).select(shares > 0)
        stored = law if len(law) <= most_components(self.scenario) else None
        return Density(Confined(law, region, mass).log_density(self.simulation.returned()), error, stored, notes=_NOTES)


class SingularWithoutNoise(Source):
    """A start with no density gains none from a drift."""

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return (
            not scenario.system.noises and not scenario.system.rules.moves_at_random and not scenario.start.has_density
        )

    def density(self, output: int, best: Density | None = None) -> Answer:
        return NoDensity("there is no noise, and the initial law has none")


class Pinched(Source):
    """A pole in time, as at the end of a Brownian bridge, leaves no density at that instant."""

    may_decline = True

    def density(self, output: int, best: Density | None = None) -> Answer:
        if self.scenario.request.times[output] in self.plan.collapsed_times:
            return NoDensity("a division by zero at that time draws the paths together")
        return None
