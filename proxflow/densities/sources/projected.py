"""The `projected` density: a series for log ρ, which fades into the mixture far from the cloud."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from api_schemas.methods import USUAL_TOLERANCE
from proxflow.common.arrays import Array
from proxflow.densities.comparison import draws, quick_logs, tolerance_of
from proxflow.densities.fit.cells import make_cells, softened
from proxflow.densities.method import Density
from proxflow.densities.optional import DeclinedError
from proxflow.densities.projection.grid_fit import GridFit, can_use_grid
from proxflow.densities.projection.projection import Outcome, Projection, can_project
from proxflow.densities.sources.base import Source
from proxflow.densities.warping import Warped
from proxflow.expressions.graph import substitute
from proxflow.laws.charts import Fence, Warp, inside_only
from proxflow.laws.function import Shaped
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.initial import GaussianStart
from proxflow.laws.series import Series
from proxflow.models.formulas import formula_of
from proxflow.paths.seeds import Stream, randomness

_PROBES = 2048
_ROUGH_CELLS = 16
_GOOD_PROPOSAL = 0.5
"""Within this mean gap of the series, the mixture is a good proposal for importance sampling."""
_LEAST_REACH = 1.5
"""The series may always differ from the mixture by this much, in log density."""
_MARGIN = 1.0
"""The series begins to fade this far under the mixture's lowest log density on the paths."""


class Projected(Source):
    """It advances the series by the Fokker-Planck equation, and so serves many curved directions."""

    name = "projected"
    may_decline = True
    refines = True

    def density(self, output: int, best: Density | None = None) -> Density | None:
        assert best
        outcome = self._outcome(output)
        return self._joined(outcome, best) if outcome else None

    def _joined(self, outcome: Outcome, best: Density) -> Density:
        """Joins the series to the mixture of `best`. What that changes counts as error."""
        probes = inside_only(self._warped.warp.inward(draws(self.paths, _PROBES).T))
        base, chart = self._base(best, probes)
        mixed = quick_logs(base, probes.T)
        series = self._series(outcome, chart)
        values = series.values(probes)
        reach = max(_LEAST_REACH, 4 * float(np.quantile(np.abs(values - mixed), 0.95)))
        series = replace(series, floor=float(np.quantile(mixed, 0.001)) - _MARGIN, reach=reach)
        function = Shaped(base, chart, series)
        error = np.hypot(outcome.estimate.error, np.minimum(np.abs(series.over(probes, mixed) - values), 1).mean())
        # Draws from a poor proposal miss mass, so they can only show too much.
        if (excess := self._log_mass(function)) > 0 or np.abs(values - mixed).mean() < _GOOD_PROPOSAL:
            series.coefficients[0] -= excess
            # What the estimated error cannot account for has gathered in one place, as by flowing in at an edge.
            error = np.hypot(error, max(abs(excess) / 6, abs(excess) - outcome.estimate.error / 2))
        notes = {"density_source": "projected", "features": len(series.coefficients), **outcome.notes}
        evaluate = partial(function.log_density, mixed=quick_logs)
        logs = evaluate(self.simulation.returned())
        return Density(logs, float(error), notes=notes, function=function, evaluate=evaluate)

    def _outcome(self, output: int) -> Outcome | None:
        if not can_project(self.scenario) or not self._warped.holds():
            return None
        outcome = next(filter(None, (one.at(output) for one in self._projections)), None)
        if not outcome and (failures := self._projections[0].failures):
            raise DeclinedError(failures[0])
        return outcome

    @cached_property
    def _warped(self) -> Warped:
        return Warped(self.simulation)

    @cached_property
    def _projections(self) -> list[Projection]:
        """Where a fine one would take too long, one with fewer features and longer steps can still beat the fit."""
        asked = tolerance_of(self.scenario)
        tolerances = [asked, USUAL_TOLERANCE] if asked < USUAL_TOLERANCE / 5 else [asked]
        return [Projection(self.simulation, self._warped, one) for one in tolerances]

    def _log_mass(self, function: Shaped) -> float:
        """Estimates it by importance sampling from the mixture, and returns 0 unless it surely differs from that.

        Reverse paths can miss mass that flows in at an edge, as on Feller's boundary.
        """
        assert function.series
        points = GaussianStart(function.base).sample(4 * _PROBES, randomness(self.scenario, Stream.MASS)[0])
        mixed = quick_logs(function.base, points.T)
        ratios = np.exp(function.series.over(points, mixed) - mixed)
        if isinstance(function.chart, Fence):
            ratios *= np.exp(function.chart.pull(points)[1])
        return float(np.log(ratios.mean())) * (abs(ratios.mean() - 1) > 4 * ratios.std() / np.sqrt(len(ratios)))

    def _base(self, best: Density, probes: Array) -> tuple[Mixture, Warp | Fence | None]:
        """Returns a mixture in the coordinates of the projection, and the chart that leads there."""
        assert best.mixture
        function = best.function if isinstance(best.function, Shaped) else Shaped(best.mixture)
        if not self._warped.warp.states or isinstance(function.chart, Warp):
            return function.base, function.chart
        # The fit was made in the states. Here a rough one will do, since it matters only beyond the paths.
        weights = np.full(probes.shape[1], 1 / probes.shape[1])
        axes = np.eye(len(probes))
        frame = Frame.of_cloud(probes, weights)
        cells = softened(make_cells(frame.inward(probes), weights, axes, _ROUGH_CELLS), axes, keep_spread=False)
        return cells.mapped(frame.colour, frame.mean), self._warped.warp

    def _series(self, outcome: Outcome, chart: Warp | Fence | None) -> Series:
        basis = outcome.surface.basis
        system = basis.equation.system
        covariates = substitute(basis.equation.covariates, {system.graph.middle: system.graph.time})
        formula = formula_of([*system.states, system.graph.time], covariates)
        coefficients = outcome.surface.coefficients.copy()
        # The first feature is the constant. A fence scales up all that it holds.
        coefficients[0] += outcome.estimate.shift + (np.log(chart.share) if isinstance(chart, Fence) else 0)
        return Series(formula, basis.time, basis.centres, basis.scales, basis.features.factors, coefficients, 0.0, 0.0)


class FromGrid(Projected):
    """It fits the series to a solution by finite differences, which is six times as quick on two double wells."""

    name = "lattice"
    _has_failed = False

    def _outcome(self, output: int) -> Outcome | None:
        if self._has_failed or not self._fit:
            return None
        self._has_failed = True  # One that raises is not asked again.
        outcome = self._fit.at(output)
        self._has_failed = False
        return outcome

    @cached_property
    def _fit(self) -> GridFit | None:
        return GridFit(self.simulation, self._warped) if can_use_grid(self.simulation) else None

    def _log_mass(self, function: Shaped) -> float:
        """A grid knows its mass better than draws could."""
        return 0.0
