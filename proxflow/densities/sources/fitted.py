"""A mixture fitted to the ensemble, for any law that has a density."""

from api_schemas.result import Notice
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.fit.fitter import Fitter
from proxflow.densities.fit.sample import Sample
from proxflow.densities.fit.snapshots import Snapshots
from proxflow.densities.method import Density, Simulation
from proxflow.densities.sources.base import Answer, NoDensity, Source
from proxflow.densities.sources.support import Support
from proxflow.laws.gaussians import Frame, cloud_moments

_FEWEST_PATHS = 8
"""For each state and one more, the effective number of paths under which nothing can be fitted."""


class Fitted(Source):
    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._snapshots = Snapshots(self.paths, self.plan.stops(self.scenario))
        self._support, self._fitter = Support(self.scenario, self.plan, self.run), Fitter(*simulation)

    def accompany(self, stop: int) -> None:
        self._snapshots.advance(stop)

    def density(self, output: int) -> Answer:
        paths, sample = self.paths, Sample.of(self.paths)
        if not sample.mass:
            return NoDensity("every path has stopped")
        if sample.effective_size < _FEWEST_PATHS * (self.scenario.system.dimension + 1):
            message = "Too few moving paths carry weight to fit a density, so `log_density` is null. Raise `ensemble`."
            return Density(warnings=[Notice(code="too_few_paths", message=message)])
        frame = Frame.of(*cloud_moments(sample.points, sample.weights))
        if reason := self._support.objection(paths, sample, frame):
            return NoDensity(reason)
        bias = float(paths.index > 0) if self.plan.bias is None else self.plan.bias.estimate[output]
        density = self._fitter.fit(sample, frame, self._snapshots.behind(), bias)
        return density or NoDensity("much of it is concentrated on points or surfaces")
