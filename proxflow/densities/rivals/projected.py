"""The projected density, with the mixture to take over from it far from the cloud."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from api_schemas.methods import USUAL_TOLERANCE
from proxflow.common.arrays import Array
from proxflow.densities.comparison import draws, quick_logs, tolerance_of
from proxflow.densities.fit.cells import make_cells, softened
from proxflow.densities.method import Density, Simulation
from proxflow.densities.projection.projection import Outcome, Projection, can_project
from proxflow.densities.projection.tabled import Tabled, can_table
from proxflow.densities.rivals.base import Entry, Rival
from proxflow.densities.warping import Warped
from proxflow.expressions.graph import substitute
from proxflow.laws.charts import Fence, Warp, inside_only
from proxflow.laws.formula import Formula
from proxflow.laws.function import Shaped
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.initial import GaussianStart
from proxflow.laws.series import Series
from proxflow.models.formulas import formula_of
from proxflow.paths.seeds import Stream, randomness

_PROBES, _CELLS = 2048, 16
_CLOSE = 0.5
"""The gap under which the mixture is a good guide for importance sampling."""
_DOUBT = 0.5
"""Of the audit's constant, beside the error that it finds."""
_LEAST_REACH, _MARGIN = 1.5, 1.0
"""In log density. The series has its way down to the margin under the mixture's lowest values on the paths."""


class Projected(Rival):
    name = "projected"

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._warped = simulation, Warped(simulation)
        self._tolerance = tolerance_of(simulation.scenario)
        self._formula: Formula | None = None

    def entry(self, output: int, holder: Density) -> Entry | None:
        if (outcome := self._outcome(output)) is None:
            return None
        warp = self._warped.warp
        probes = inside_only(warp.inward(draws(self._simulation.paths, _PROBES).T))
        base, chart = self._base(holder, probes)
        mixed, series = quick_logs(base, probes.T), self._series(outcome, chart)
        values = series.values(probes)
        reach = max(_LEAST_REACH, 4 * float(np.quantile(np.abs(values - mixed), 0.95)))
        series = replace(series, floor=float(np.quantile(mixed, 0.001)) - _MARGIN, reach=reach)
        function = Shaped(base, chart, series)
        error = float(
            np.hypot(outcome.verdict.error, np.minimum(np.abs(series.over(probes, mixed) - values), 1).mean())
        )
        # Draws from a poor guide miss mass, so they can only show too much.
        if (excess := self._excess(function)) > 0 or np.abs(values - mixed).mean() < _CLOSE:
            series.coefficients[0] -= excess
            # What the audit's own doubt cannot account for has gathered in one place, as by flowing in at an edge.
            error = float(np.hypot(error, max(abs(excess) / 6, abs(excess) - _DOUBT * outcome.verdict.error)))
        notes = {"density_source": "projected", "features": len(series.coefficients), **outcome.notes}
        return Entry(function, error, partial(function.log_density, mixed=quick_logs), notes)

    def _outcome(self, output: int) -> Outcome | None:
        if not can_project(self._simulation.scenario) or not self._warped.holds():
            return None
        return next(filter(None, (one.at(output) for one in self._projections)), None)

    @cached_property
    def _projections(self) -> list[Projection]:
        # Fewer features and longer steps can get through where a fine march does not.
        tolerances = [self._tolerance, *([USUAL_TOLERANCE] if self._tolerance < USUAL_TOLERANCE / 5 else [])]
        return [Projection(self._simulation, self._warped, one) for one in tolerances]

    def _excess(self, function: Shaped) -> float:
        """The log of its mass, by draws from the mixture, where that is surely not zero. An audit can miss a leak."""
        assert function.series
        points = GaussianStart(function.base).sample(4 * _PROBES, randomness(self._simulation.scenario, Stream.MASS)[0])
        mixed = quick_logs(function.base, points.T)
        ratios = np.exp(function.series.over(points, mixed) - mixed)
        if isinstance(function.chart, Fence):
            ratios *= np.exp(function.chart.pull(points)[1])
        return float(np.log(ratios.mean())) * (abs(ratios.mean() - 1) > 4 * ratios.std() / np.sqrt(len(ratios)))

    def _base(self, holder: Density, probes: Array) -> tuple[Mixture, Warp | Fence | None]:
        """A mixture in the coordinates of the projection."""
        function, warp = holder.function, self._warped.warp
        assert holder.mixture
        if not isinstance(function, Shaped):
            function = Shaped(holder.mixture)
        if not warp.states or isinstance(function.chart, Warp):
            return function.base, function.chart
        # The fit was made in the states. Here a rough one will do, since it matters only beyond the paths.
        weights, axes = np.full(probes.shape[1], 1 / probes.shape[1]), np.eye(len(probes))
        frame = Frame.of_cloud(probes, weights)
        cells = softened(make_cells(frame.inward(probes), weights, axes, _CELLS), axes, keep_spread=False)
        return cells.mapped(frame.colour, frame.mean), warp

    def _series(self, outcome: Outcome, chart: Warp | Fence | None) -> Series:
        basis, coefficients = outcome.surface.basis, outcome.surface.coefficients.copy()
        system = basis.equation.system
        if self._formula is None:  # All projections have the same atoms.
            atoms = substitute(basis.equation.atoms, {system.graph.middle: system.graph.time})
            self._formula = formula_of([*system.states, system.graph.time], atoms)
        # The first feature is the constant. A fence scales up all that it holds.
        coefficients[0] += outcome.verdict.shift + (np.log(chart.share) if isinstance(chart, Fence) else 0)
        return Series(
            self._formula, basis.time, basis.centres, basis.scales, basis.features.factors, coefficients, 0.0, 0.0
        )


class FromLattice(Projected):
    """The same kind of function, fitted to a lattice."""

    name = "lattice"

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self._tabled = Tabled(simulation, self._warped, self._tolerance) if can_table(simulation) else None

    def begin(self, output: int) -> None:
        self._ask(Tabled.begin, output)

    def _outcome(self, output: int) -> Outcome | None:
        return self._ask(Tabled.at, output)

    def _ask(self, method: Callable[[Tabled, int], Outcome | None], output: int) -> Outcome | None:
        tabled, self._tabled = self._tabled, None  # One that raises is not asked again.
        outcome, self._tabled = method(tabled, output) if tabled else None, tabled
        return outcome

    def _excess(self, function: Shaped) -> float:
        """A lattice knows its mass better than draws could."""
        return 0.0
