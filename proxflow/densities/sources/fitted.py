"""A mixture fitted to the ensemble, for any law that has a density. Beside an edge it may be fitted in logarithms."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from api_schemas.methods import USUAL_TOLERANCE
from api_schemas.result import Notice
from proxflow.densities.comparison import Comparison, draws, quick_logs
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.fit.fitter import Fitter
from proxflow.densities.fit.sample import Sample
from proxflow.densities.fit.snapshots import Snapshots
from proxflow.densities.fit.unwarped import unwarped
from proxflow.densities.fit.witness import witnessed_error
from proxflow.densities.method import Density, Simulation
from proxflow.densities.optional import optional
from proxflow.densities.sources.base import Answer, NoDensity, Source
from proxflow.densities.sources.support import Support
from proxflow.densities.warping import Warped
from proxflow.laws.charts import Fence
from proxflow.laws.function import Shaped
from proxflow.laws.gaussians import Frame, is_regular
from proxflow.models.edges import stacked
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.budget import most_components

_FEWEST_PATHS = 8
"""For each state and one more, the effective number of paths under which nothing can be fitted."""
_PROBES = 384
_FEW_DIRECTIONS = 4
"""Of those that are split. With more, a fit cannot see its own error."""


class Fitted(Source):
    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._warped = Warped(simulation)
        views = [lambda: simulation.paths, *([self._warped.look] if self._warped.warp.states else [])]
        self._snapshots = Snapshots(self.paths, self.plan.stops(self.scenario), views)
        self._support, self._most = Support(self.scenario, self.plan, self.run), most_components(self.scenario)
        self._fitter = Fitter(*simulation, self._most)

    def accompany(self, stop: int) -> None:
        self._snapshots.advance(stop)

    def density(self, output: int) -> Answer:
        paths, sample = self.paths, Sample.of(self.paths)
        if not sample.mass:
            return NoDensity("every path has stopped")
        if sample.effective_size < _FEWEST_PATHS * (self.scenario.system.dimension + 1):
            message = "Too few moving paths carry weight to fit a density, so `log_density` is null. Raise `ensemble`."
            return Density(warnings=[Notice(code="too_few_paths", message=message)])
        frame = Frame.of_cloud(sample.points, sample.weights)
        if reason := self._support.objection(paths, sample, frame):
            return NoDensity(reason)
        bias = float(paths.index > 0) if self.plan.bias is None else self.plan.bias.estimate[output]
        tamed = None
        with optional(self.scenario.system.graph, "warped"):
            tamed = self._fit_warped(frame, bias) if self._warped.is_tamer() else None
        if tamed and (tamed.error or 0) <= USUAL_TOLERANCE and tamed.notes["mixture_error"] <= 2 * USUAL_TOLERANCE:
            return tamed
        plain = self._fitter.fit(sample, frame, self._snapshots.behind(0), bias)
        if plain and plain.notes["split_directions"] > _FEW_DIRECTIONS and not plain.is_bounded:
            assert plain.mixture and plain.error is not None
            seen = witnessed_error(plain.mixture, paths, frame, randomness(self.scenario, Stream.WITNESS)[0])
            plain.error = max(plain.error, seen)
        found = self._better(self._fenced(plain), tamed) if plain else tamed
        return found or NoDensity("much of it is concentrated on points or surfaces")

    @cached_property
    def _warped_fitter(self) -> Fitter:
        """Its mixture shares the room in the result with the one in the states."""
        return Fitter(*self._warped.simulation, self._most // 2)

    def _fit_warped(self, plain: Frame, bias: float) -> Density | None:
        warp, sample = self._warped.warp, Sample.of(self._warped.look())
        frame, behind = Frame.of_cloud(sample.points, sample.weights), self._snapshots.behind(1)
        if frame.rank < len(sample.points) or not all(np.isfinite(one.offsets).all() for one in behind):
            return None
        if not (found := self._warped_fitter.fit(sample, frame, behind, bias)):
            return None
        assert found.mixture and found.log_density is not None and found.error is not None
        found.log_density += warp.pull(self.simulation.returned().T)[1]
        found.function = Shaped(found.mixture, warp)
        found.mixture = unwarped(found.mixture, warp, max(self._most - len(found.mixture), 1))
        if not is_regular(found.mixture.covariances):
            return None
        if found.notes["density_source"] == "fitted":
            found.mixture = self._fitter.with_known_mean(found.mixture, sample, plain)
        found.notes |= {"mixture_error": self._mixture_error(found), "warped_states": len(warp.states)}
        return found

    def _mixture_error(self, density: Density) -> float:
        assert density.mixture and isinstance(density.function, Shaped) and density.error is not None
        probes = draws(self.paths, _PROBES)
        gap = Comparison.of(density.mixture.log_density(probes), density.function.log_density(probes, quick_logs)).gap
        return float(np.hypot(gap, density.error))

    def _better(self, plain: Density, tamed: Density | None) -> Density:
        """The density that is likelier, with the mixture that lies closer to it."""
        if not tamed:
            return plain
        assert (
            plain.mixture and isinstance(tamed.function, Shaped) and plain.error is not None and tamed.error is not None
        )
        probes = draws(self.paths, 4 * _PROBES)
        between = Comparison.of(tamed.function.log_density(probes, quick_logs), quick_logs(plain.mixture, probes))
        if not (between.lead > 0 if abs(between.lead) > 3 * between.doubt else tamed.error < plain.error):
            return plain
        other = replace(tamed, mixture=plain.mixture, notes=dict(tamed.notes))
        other.notes["mixture_error"] = self._mixture_error(other)
        return min(tamed, other, key=lambda one: one.notes["mixture_error"])

    def _fenced(self, density: Density) -> Density:
        """Without the mass that Gaussians put beyond the edges that every path keeps to."""
        points, size = self.paths.points, self.scenario.system.dimension
        planes = [edge.plane for edge in self.scenario.edges]
        planes = [one for one in planes if ((one.distances(points) > 0) | one.contains(points)).all()]
        if not planes or density.is_bounded or self.scenario.system.rules.alters:
            return density
        assert density.mixture and density.log_density is not None
        fence = Fence.around(density.mixture, stacked(planes, size))
        density.log_density -= np.log(fence.share)
        density.function = Shaped(density.mixture, fence)
        return density
