"""The `pulled_back` density, for slight noise: the noise is moved into the start, which then follows the drift alone.

The start's covariance grows by the mean of Q, the covariance at the start that has the same effect as a path's noise.
The density is then that of a flow with no noise, by the method of characteristics.
"""

from functools import cached_property, partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.choice import Evidence
from proxflow.densities.exact_moments import ExactMoments
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.densities.method import Density, Simulation
from proxflow.densities.sources.base import Source
from proxflow.densities.thin.equivalent_noise import EquivalentNoise, ito_shifts
from proxflow.densities.thin.flows import Flows, has_flow, pulled_back
from proxflow.densities.thin.pieces import Pieces
from proxflow.laws.gaussians import Mixture, is_regular, whitener
from proxflow.laws.initial import GaussianStart
from proxflow.models.discontinuities import change_of_flux
from proxflow.requests.scenario import Scenario

_MOST_STATES = 16
"""Each path takes 1.5 d² more equations along."""
_PATHS = 128
_SHIFTED_PATHS = 16
_DRAWS_PER_PATH = 16
_HOPELESS = 1.0
"""An error this large only grows, so no later time is tried."""
_STALE = 0.05
"""New pieces are cut once the widened start has changed by this share."""
_MOST_CUTS = 3
"""Cutting is the costliest part. The last output time may have one more."""


class WidenedStart(Source):
    """It serves thin, bent clouds, such as that of an orbit."""

    name = "pulled_back"
    may_decline = True
    refines = True
    evidence = Evidence(excuse=0.5)  # A thin cloud shows the error of the paths' steps, which a fit shares.

    def __init__(self, simulation: Simulation, exact: ExactMoments | None) -> None:
        super().__init__(simulation, exact)
        self._errors: dict[int, float] = {}
        self._cuts: list[tuple[Array, Pieces]] = []

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        return isinstance(scenario.start, GaussianStart) and scenario.system.dimension <= _MOST_STATES

    def density(self, output: int, best: Density | None = None) -> Density | None:
        assert best and best.error is not None
        if not self._is_smooth or max(self._errors.values(), default=0) >= _HOPELESS:
            return None
        checked = self._flows.check_after(output)
        if not (law := self._widened(output)) or not (widest := self._widened(checked)):
            return None
        if checked not in self._errors:
            self._errors[checked] = self._error(checked, widest)
        error = self._errors[checked]
        if error >= _HOPELESS or error > 2 * best.error or not (trip := self._flows.round_trip(output, widest)):
            return None
        function = pulled_back(law, trip.flow)
        evaluate = partial(function.log_density, rates=self._flows.rates)
        return Density(
            evaluate(self.simulation.returned()),
            error + trip.error,
            self._pieces(output, law.law),
            notes={"density_source": self.name},
            function=function,
            evaluate=evaluate,
        )

    @cached_property
    def _is_smooth(self) -> bool:
        scenario = self.scenario
        return has_flow(scenario) and not scenario.is_discontinuous(scenario.system.drift, change_of_flux)

    @cached_property
    def _flows(self) -> Flows:
        return Flows(self.simulation)

    @cached_property
    def _noise(self) -> EquivalentNoise:
        first = np.sqrt(np.diag(self.scenario.start.moments()[1]))
        return EquivalentNoise(self.scenario.system, np.where(first > 0, first, self.paths.points.std(axis=1)))

    @cached_property
    def _widenings(self) -> list[Array]:
        """The mean of Q at each output time, for as long as that is finite."""
        rows = self._noise.begun(self.scenario.start.sample(_PATHS, self._flows.generator))
        found = []
        for output, start in enumerate([self.scenario.request.start_time, *self.scenario.request.times[:-1]]):
            rows = self._noise.followed(rows, self._flows.unchecked(output, self._noise.spreads), start)
            if not np.isfinite(rows).all():
                break
            found.append(self._noise.covariances(rows).mean(axis=0))
        return found

    def _widened(self, output: int) -> GaussianStart | None:
        assert isinstance(self.scenario.start, GaussianStart)
        if output >= len(self._widenings):
            return None
        law = self.scenario.start.law
        covariances = law.covariances + self._widenings[output]
        is_usable = np.isfinite(covariances).all() and is_regular(covariances)
        return GaussianStart(Mixture(law.weights, law.means, covariances)) if is_usable else None

    def _error(self, output: int, start: GaussianStart) -> float:
        """Says by how much the density would change if each path had its own Q, and its own shift of the mean."""
        points = start.sample(_PATHS, self._flows.generator)
        flow = self._flows.unchecked(output, self._noise.spreads)
        own = self._noise.covariances(self._noise.followed(self._noise.begun(points), flow, flow.start))
        whiten = whitener(np.einsum("k,kij->ij", start.law.weights, start.law.covariances))[0]
        error = _misfit(whiten @ (own - self._widenings[output]) @ whiten.T, self._flows.generator)
        if error < _HOPELESS:
            shifts = whiten @ ito_shifts(self.scenario.system, flow, self._flows, points[:, :_SHIFTED_PATHS])
            error = float(np.hypot(error, MEAN_DEVIATION * np.linalg.norm(shifts, axis=0).mean()))
        return error if error < np.inf else np.inf

    def _pieces(self, output: int, law: Mixture) -> Mixture | None:
        widening = self._widenings[output]
        whiten = whitener(law.covariances[0])[0]
        is_stale = not self._cuts or np.abs(whiten @ (widening - self._cuts[-1][0]) @ whiten.T).max() > _STALE
        if is_stale and (len(self._cuts) < _MOST_CUTS or output == len(self.scenario.request.times) - 1):
            self._cuts.append((widening, Pieces(self.simulation, law, self._flows, output)))
        return self._cuts[-1][1].at(output)


def _misfit(changes: Array, generator: np.random.Generator) -> float:
    """The mean error of a standard normal law's log density, on draws from laws whose covariances differ by these."""
    if not np.isfinite(changes).all():
        return np.inf
    variances = np.maximum(1 + np.linalg.eigvalsh(changes), 1e-12)
    squares = generator.standard_normal((_DRAWS_PER_PATH, *variances.shape)) ** 2
    return float(np.abs((squares * (variances - 1) - np.log(variances)).sum(axis=2)).mean() / 2)
