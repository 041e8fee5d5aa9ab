"""A linear equation takes each Gaussian or particle of the initial law to a Gaussian."""

from functools import cached_property

from proxflow.densities.comparison import Comparison
from proxflow.densities.method import Density
from proxflow.densities.optional import DeclinedError
from proxflow.densities.sources.base import Answer, Source, flatness
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import Mixture, is_regular
from proxflow.laws.independent import IndependentStart
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario

_USUAL_FIT_ERROR = 0.02
"""Pieces with a larger error give way to a fit."""
_COARSER = 0.6
"""The cut that shows the error has this share of the pieces in each state."""
_ERROR_PER_GAP = 0.6
"""The error falls as the square of the number of pieces, so the finer cut has about this share of their gap."""


class Linear(Source):
    """The exact density, from a start of Gaussians or particles."""

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return scenario.system.is_linear and scenario.start.components(most_components(scenario)) is not None

    def density(self, output: int, best: Density | None = None) -> Answer:
        law, error = self.predicted()
        notes = {"density_source": "linear"}
        return flatness(law) or Density(law.log_density(self.simulation.returned()), error, law, notes=notes)

    def predicted(self) -> tuple[Mixture, float]:
        """Returns the law now, and the error of the transition."""
        assert self.exact
        return self.exact.flow.predicted(self._start), self.exact.flow.error

    @cached_property
    def _start(self) -> Gaussians:
        law = self.scenario.start.components(most_components(self.scenario))
        assert law is not None
        return Gaussians.of(law)


class LinearPieces(Source):
    """An `independent` start is cut into narrow Gaussians, each of which has an exact future."""

    name = "linear"
    may_decline = True

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return scenario.system.is_linear and isinstance(scenario.start, IndependentStart)

    def density(self, output: int, best: Density | None = None) -> Answer:
        if self.exact is None or not self._cuts:
            raise DeclinedError("the start cannot be cut into few enough Gaussians")
        laws = [self.exact.flow.predicted(cut) for cut in self._cuts]
        if not all(is_regular(law.covariances) for law in laws):
            raise DeclinedError("the pieces are flat")
        fine, coarse = (law.log_density(self.simulation.returned()) for law in laws)
        error = _ERROR_PER_GAP * Comparison.of(fine, coarse).gap + self.exact.flow.error
        if not error < _USUAL_FIT_ERROR:
            raise DeclinedError("the pieces are too coarse")
        return Density(fine, error, laws[0], notes={"density_source": "linear"})

    @cached_property
    def _cuts(self) -> list[Gaussians]:
        start = self.scenario.start
        assert isinstance(start, IndependentStart)
        cuts = [start.pieces(most_components(self.scenario), share) for share in (1, _COARSER)]
        return [Gaussians.of(cut) for cut in cuts if cut] if all(cuts) else []
