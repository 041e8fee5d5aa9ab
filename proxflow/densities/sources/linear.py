"""A linear equation takes each Gaussian or particle of the initial law to a Gaussian."""

from functools import cached_property

from proxflow.densities.method import Density
from proxflow.densities.sources.base import Answer, NoDensity, Source, describe_flat
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import Frame, is_regular
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario


class Linear(Source):
    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return scenario.system.is_linear and scenario.start.components(most_components(scenario)) is not None

    def density(self, output: int) -> Answer:
        assert self.exact is not None
        law, size = self.exact.flow.predicted(self._start), self.scenario.system.dimension
        if not is_regular(law.covariances):
            rank = min(Frame.of(0 * law.means[0], one).rank for one in law.covariances[:16])
            return NoDensity(describe_flat(min(rank, size - 1), size))
        logs = law.log_density(self.simulation.returned())
        return Density(logs, self.exact.flow.error, law, notes={"density_source": "linear"})

    @cached_property
    def _start(self) -> Gaussians:
        law = self.scenario.start.components(most_components(self.scenario))
        assert law is not None
        return Gaussians.of(law)
