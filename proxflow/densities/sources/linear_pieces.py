"""A linear equation from an `independent` start, which is cut into Gaussians that each have an exact future."""

from functools import cached_property

import numpy as np

from proxflow.densities.method import Density
from proxflow.densities.sources.base import Answer, Declined, Source
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import is_regular
from proxflow.laws.independent import IndependentStart
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario

_GOOD_ENOUGH = 0.02
"""About the error of a fit."""
_FEWER, _SHARE_LEFT = 0.6, 0.6
"""Pieces in each state of a coarser cut, and the finer one's error beside their gap: it falls as the square."""


class LinearPieces(Source):
    name, always_answers = "linear", False

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return scenario.system.is_linear and isinstance(scenario.start, IndependentStart)

    def density(self, output: int) -> Answer:
        if self.exact is None or not self._cuts:
            return Declined("the start cannot be cut into few enough Gaussians")
        laws = [self.exact.flow.predicted(cut) for cut in self._cuts]
        if not all(is_regular(law.covariances) for law in laws):
            return Declined("the pieces are flat")
        fine, coarse = (law.log_density(self.simulation.returned()) for law in laws)
        error = _SHARE_LEFT * float(np.minimum(np.abs(fine - coarse), 10).mean()) + self.exact.flow.error
        if not error < _GOOD_ENOUGH:
            return Declined("the pieces are too coarse")
        return Density(fine, error, laws[0], notes={"density_source": "linear"})

    @cached_property
    def _cuts(self) -> list[Gaussians]:
        start = self.scenario.start
        assert isinstance(start, IndependentStart)
        cuts = [start.pieces(most_components(self.scenario), share) for share in (1, _FEWER)]
        return [Gaussians.of(cut) for cut in cuts if cut] if all(cuts) else []
