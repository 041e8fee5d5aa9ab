"""What is known before any path moves: the initial law, and some laws that have no density."""

import numpy as np

from proxflow.densities.method import Density
from proxflow.densities.sources.base import Answer, Declined, NoDensity, Source
from proxflow.laws.confined import Confined
from proxflow.laws.gaussians import Mixture
from proxflow.paths.regions import region_of
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario


class Initial(Source):
    always_answers = False

    def density(self, output: int) -> Answer:
        law = self.scenario.start.density
        if self.paths.index:
            return Declined("the paths have left the start")
        system, tally, region = self.scenario.system, self.paths.tally, region_of(self.paths)
        if system.rules.resets and tally.resets.any():
            return Declined("an event has reset the start")
        if law is None:
            return NoDensity("the initial law is singular or made of particles")
        mass, error = float(self.paths.weights @ tally.moving), 0.0
        if not tally.moving.all():
            if not mass or region is None or region.contains(self.paths.points[:, ~tally.moving]).any():
                return Declined("more than a flat wall has stopped the start")
            shares = Confined(law, region).shares
            error = abs(float(np.log(mass / (shares @ law.weights))))
            law = Mixture(law.weights * shares, law.means, law.covariances).select(shares > 0)
        stored = law if system.is_random and len(law) <= most_components(self.scenario) else None
        logs = Confined(law, region or self.paths.region, mass if error else 1.0).log_density(
            self.simulation.returned()
        )
        return Density(logs, error, stored, notes={"density_source": "initial"})


class SingularWithoutNoise(Source):
    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return (
            not scenario.system.noises and not scenario.system.rules.moves_at_random and scenario.start.density is None
        )

    def density(self, output: int) -> Answer:
        return NoDensity("there is no noise, and the initial law has none")


class Pinched(Source):
    always_answers = False

    def density(self, output: int) -> Answer:
        if self.scenario.request.times[output] in self.plan.pinched:
            return NoDensity("a division by zero at that time draws the paths together")
        return Declined("no pole in time lies here")
