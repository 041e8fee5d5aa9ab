"""What is known before any path moves: the initial law, and some laws that have no density."""

from proxflow.densities.method import Density
from proxflow.densities.sources.base import Answer, Declined, NoDensity, Source
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario


class Initial(Source):
    always_answers = False

    def density(self, output: int) -> Answer:
        law = self.scenario.start.density
        if self.paths.index:
            return Declined("the paths have left the start")
        if law is None:
            return NoDensity("the initial law is singular or made of particles")
        stored = law if self.scenario.system.noises and len(law) <= most_components(self.scenario) else None
        return Density(law.log_density(self.simulation.returned()), 0.0, stored, notes={"density_source": "initial"})


class SingularWithoutNoise(Source):
    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return not scenario.system.noises and scenario.start.density is None

    def density(self, output: int) -> Answer:
        return NoDensity("there is no noise, and the initial law has none")


class Pinched(Source):
    always_answers = False

    def density(self, output: int) -> Answer:
        if self.scenario.request.times[output] in self.plan.pinched:
            return NoDensity("a division by zero at that time draws the paths together")
        return Declined("no pole in time lies here")
