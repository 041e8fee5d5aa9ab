"""Merges a density's Gaussians down to `max_components`, for the start of a later job."""

from contextlib import suppress

import numpy as np

from proxflow.densities.comparison import Comparison, draws, options_of
from proxflow.densities.method import Density, Simulation
from proxflow.laws.charts import Planes
from proxflow.laws.confined import Confined
from proxflow.laws.gaussians import Mixture, is_regular
from proxflow.laws.merging import merged
from proxflow.models.edges import stacked

_PROBES = 512
"""They give the cost of merging to about a twentieth."""


def with_fewer_components(density: Density, simulation: Simulation) -> Density:
    """Sets `chained`, and adds what the merging costs to `mixture_error`."""
    scenario, _, paths, _ = simulation
    most = options_of(scenario).max_components
    if not most or not density.mixture or len(density.mixture) <= most:
        return density
    planes = stacked([edge.plane for edge in scenario.edges], scenario.system.dimension)
    density.chained = _merged(density.mixture, most, planes)
    probes = draws(paths, _PROBES)
    fewer, whole = (Confined(law, paths.region).log_density(probes) for law in (density.chained, density.mixture))
    error = np.hypot(Comparison.of(fewer, whole).gap, density.notes.get("mixture_error") or density.error or 0)
    density.notes = density.notes | {"mixture_error": float(error)}
    return density


def _merged(mixture: Mixture, most: int, planes: Planes) -> Mixture:
    """Gaussians that are nearly too thin for their covariances may not survive the arithmetic, but one always does."""
    with suppress(np.linalg.LinAlgError):
        if is_regular((fewer := merged(mixture, most, planes)).covariances):
            return fewer
    return Mixture.single(*mixture.moments())
