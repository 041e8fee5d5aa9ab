"""A mixture fitted to the ensemble, for any law that has a density. Beside an edge it may be fitted in logarithms."""

from functools import cached_property, partial

import numpy as np

from api_schemas.methods import USUAL_TOLERANCE
from api_schemas.result import Notice
from proxflow.densities.choice import Evidence, better
from proxflow.densities.comparison import Comparison, draws, quick_logs
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.fit.discriminant import least_error
from proxflow.densities.fit.fitter import Fitter
from proxflow.densities.fit.sample import Sample
from proxflow.densities.fit.snapshots import Snapshots
from proxflow.densities.fit.unwarped import unwarped
from proxflow.densities.method import Density, Simulation
from proxflow.densities.optional import optional
from proxflow.densities.sources.base import NoDensity, Source
from proxflow.densities.sources.support import Support
from proxflow.densities.warping import Warped
from proxflow.laws.charts import Fence
from proxflow.laws.function import Shaped
from proxflow.laws.gaussians import Frame, is_regular
from proxflow.models.edges import stacked
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.budget import most_components

_FEWEST_PATHS = 8
"""A fit needs this effective number of paths for each state, and for one more."""
_PROBES = 384
"""They give `mixture_error` to about a twentieth."""
_SECOND_FIT = Evidence(paths=4096, is_normalised=True)
"""With fewer paths, the better fit of a square-root rate near zero often loses."""
_FEW_DIRECTIONS = 4
"""A fit that splits more directions cannot see its own error, as on twelve double wells."""


class Fitted(Source):
    """It fits in the states, in their logarithms or in both, and says so if the law has no density."""

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._warped = Warped(simulation)
        views = [lambda: simulation.paths, *([self._warped.look] if self._warped.warp.states else [])]
        self._snapshots = Snapshots(self.paths, self.plan.stops(self.scenario), views)
        self._support = Support(simulation)
        self._most = most_components(self.scenario)
        self._fitter = Fitter(simulation, self._most)

    def accompany(self, stop: int) -> None:
        self._snapshots.advance(stop)

    def density(self, output: int, best: Density | None = None) -> Density | NoDensity:
        sample = Sample.of(self.paths)
        if not sample.mass:
            return NoDensity("every path has stopped")
        if sample.effective_size < _FEWEST_PATHS * (self.scenario.system.dimension + 1):
            message = "Too few moving paths carry weight to fit a density, so `log_density` is null. Raise `ensemble`."
            return Density(warnings=[Notice(code="too_few_paths", message=message)])
        frame = Frame.of_cloud(sample.points, sample.weights)
        if reason := self._support.objection(sample, frame):
            return NoDensity(reason)
        bias = float(self.paths.index > 0) if self.plan.bias is None else self.plan.bias.estimate[output]
        warped = None
        with optional(self.scenario.system.graph, lambda reason: None):
            warped = self._fit_warped(frame, bias) if self._warped.is_more_gaussian() else None
        if warped and (warped.error or 0) <= USUAL_TOLERANCE and warped.notes["mixture_error"] <= 2 * USUAL_TOLERANCE:
            return warped
        plain = self._fit_plain(sample, frame, bias)
        if plain and warped:
            return better(plain, warped, _SECOND_FIT, self.simulation)
        return plain or warped or NoDensity("much of it is concentrated on points or surfaces")

    def _fit_plain(self, sample: Sample, frame: Frame, bias: float) -> Density | None:
        found = self._fitter.fit(sample, frame, self._snapshots.behind(0), bias)
        if not found or found.is_bounded:
            return found
        assert found.mixture and found.log_density is not None and found.error is not None
        if found.notes["split_directions"] > _FEW_DIRECTIONS:
            generator = randomness(self.scenario, Stream.DISCRIMINANT)[0]
            found.error = max(found.error, least_error(found.mixture, self.paths, frame, generator))
        # Gaussians reach over the edges that every path keeps to, so they are cut off there.
        points = self.paths.points
        planes = [edge.plane for edge in self.scenario.edges]
        planes = [one for one in planes if ((one.distances(points) > 0) | one.contains(points)).all()]
        if planes and not self.scenario.system.rules.alters:
            fence = Fence.around(found.mixture, stacked(planes, len(points)))
            found.log_density -= np.log(fence.share)
            found.function = Shaped(found.mixture, fence)
            found.evaluate = partial(found.function.log_density, mixed=quick_logs)
        return found

    @cached_property
    def _warped_fitter(self) -> Fitter:
        """Its mixture shares the room in the result with the one in the states."""
        return Fitter(self._warped.simulation, self._most // 2)

    def _fit_warped(self, plain: Frame, bias: float) -> Density | None:
        warp = self._warped.warp
        sample = Sample.of(self._warped.look())
        frame = Frame.of_cloud(sample.points, sample.weights)
        behind = self._snapshots.behind(1)
        if frame.rank < len(sample.points) or not all(np.isfinite(one.offsets).all() for one in behind):
            return None
        if not (found := self._warped_fitter.fit(sample, frame, behind, bias)):
            return None
        assert found.mixture and found.log_density is not None and found.error is not None
        found.log_density += warp.pull(self.simulation.returned().T)[1]
        found.function = Shaped(found.mixture, warp)
        found.evaluate = partial(found.function.log_density, mixed=quick_logs)
        found.mixture = unwarped(found.mixture, warp, max(self._most - len(found.mixture), 1))
        if not is_regular(found.mixture.covariances):
            return None
        if found.notes["density_source"] == "fitted":
            found.mixture = self._fitter.with_known_mean(found.mixture, sample, plain)
        probes = draws(self.paths, _PROBES)
        gap = Comparison.of(found.mixture.log_density(probes), found.evaluate(probes)).gap
        found.notes |= {"mixture_error": float(np.hypot(gap, found.error)), "warped_states": len(warp.states)}
        return found
