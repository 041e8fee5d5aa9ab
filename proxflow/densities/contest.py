"""Lets the rivals compete with a mixture that has missed the tolerance. One wins only on evidence."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.comparison import Comparison, draws, options_of, quick_logs, tolerance_of
from proxflow.densities.method import Density, Simulation
from proxflow.densities.optional import AbandonedError, optional
from proxflow.densities.rivals.base import Entry, Rival
from proxflow.densities.rivals.projected import FromLattice, Projected
from proxflow.densities.rivals.thin import Thin
from proxflow.laws.charts import Planes
from proxflow.laws.confined import Confined
from proxflow.laws.function import DensityFunction, Shaped
from proxflow.laws.gaussians import Mixture, is_regular
from proxflow.laws.merging import merged
from proxflow.models.edges import stacked
from proxflow.requests.budget import has_room

RIVALS: tuple[type[Rival], ...] = (FromLattice, Thin, Projected)
"""The cheapest come first."""
_PROBES, _FEW = 1024, 512
_SURE = 3
"""In standard errors."""
_MOST_OVERFIT = 0.015


class Contest:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._tolerance = simulation, tolerance_of(simulation.scenario)
        self._rivals: dict[type[Rival], Rival] = {}

    def begin(self, output: int) -> None:
        """Before a fit. One that is all but sure to miss the tolerance leaves a thread for the cheapest rival."""
        scenario, paths = self._simulation.scenario, self._simulation.paths
        if paths.index and self._tolerance**2 * scenario.ensemble < 1 and not scenario.system.is_linear:
            with optional(scenario.system.graph, RIVALS[0].name):
                self._rival(RIVALS[0]).begin(output)

    def best(self, density: Density, output: int) -> Density:
        if density.mixture and self._simulation.paths.index and self._simulation.scenario.system.noises:
            for kind in RIVALS:
                with optional(self._simulation.scenario.system.graph, kind.name):
                    if self._misses(density) and (entry := self._rival(kind).entry(output, density)):
                        density = self._judge(density, entry)
                        if density.function is not entry.function:
                            raise AbandonedError("it was no better on the paths, or too large to store")
        if density.mixture and "components" in density.notes:
            density.notes["components"] = len(density.mixture)
        return self.with_fewer_components(density)

    def _rival(self, kind: type[Rival]) -> Rival:
        if kind not in self._rivals:
            self._rivals[kind] = kind(self._simulation)
        return self._rivals[kind]

    def _misses(self, density: Density) -> bool:
        return density.error is not None and density.error > self._tolerance

    def _judge(self, holder: Density, entry: Entry) -> Density:
        assert holder.mixture and holder.error is not None
        probes = draws(self._simulation.paths, _PROBES)
        logs, mixed = entry.log_density(probes), quick_logs(holder.mixture, probes)
        between = Comparison.of(logs, _logs_of(holder.function, probes) if holder.function else mixed)
        if not entry.error < np.inf or _is_refuted(between, holder.error, entry.leeway):
            return holder
        signs = (
            entry.error < holder.error,
            between.lead > _SURE * between.doubt,
            entry.error < _other_side(between.gap, entry.error),
        )
        if sum(signs) < 2:  # The holder may understate its error, and chance may favour either.
            return replace(holder, error=max(holder.error, between.gap - entry.error))
        mixture, gap = holder.mixture, Comparison.of(logs, mixed).gap
        if (other := entry.mixture()) and (
            own := Comparison.of(logs[:_FEW], other.log_density(probes[:_FEW])).gap
        ) < gap:
            mixture, gap = other, own
        if not has_room(self._simulation.scenario, mixture, entry.function):
            return replace(holder, error=max(holder.error, between.gap - entry.error))
        notes = holder.notes | entry.notes | {"mixture_error": max(_other_side(gap, entry.error), entry.error)}
        logs = entry.log_density(self._simulation.returned())
        return replace(
            holder, log_density=logs, error=entry.error, mixture=mixture, function=entry.function, notes=notes
        )

    def with_fewer_components(self, density: Density) -> Density:
        scenario, paths = self._simulation.scenario, self._simulation.paths
        most = options_of(scenario).max_components
        if not most or not density.mixture or len(density.mixture) <= most:
            return density
        planes = stacked([edge.plane for edge in scenario.edges], scenario.system.dimension)
        density.chained, probes = _merged(density.mixture, most, planes), draws(paths, _FEW)
        gap = Comparison.of(
            *(Confined(one, paths.region).log_density(probes) for one in (density.chained, density.mixture))
        ).gap
        density.notes = density.notes | {
            "mixture_error": float(np.hypot(gap, density.notes.get("mixture_error") or density.error or 0))
        }
        return density


def _merged(mixture: Mixture, most: int, planes: Planes) -> Mixture:
    """Gaussians that are nearly too thin for their covariances may not survive the arithmetic, but one always does."""
    with suppress(np.linalg.LinAlgError):
        if is_regular((fewer := merged(mixture, most, planes)).covariances):
            return fewer
    mean, covariance = mixture.moments()
    return Mixture.single(mean, covariance)


def _logs_of(function: DensityFunction, points: Array) -> Array:
    return function.log_density(points, quick_logs) if isinstance(function, Shaped) else function.log_density(points)


def _is_refuted(between: Comparison, error: float, leeway: float) -> bool:
    """On draws from the law, the true density is the likeliest, but for the lead of a fit to those very draws."""
    return between.lead < -_SURE * between.doubt - min(3 * error**2, _MOST_OVERFIT) - leeway


def _other_side(gap: float, error: float) -> float:
    """Two errors that know nothing of each other add up to their gap as the sides of a right angle do."""
    return float(np.sqrt(max(gap**2 - error**2, 0)))
