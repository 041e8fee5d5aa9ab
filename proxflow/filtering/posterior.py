"""The density of a law that has just been conditioned on an observation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.comparison import draws, quick_logs
from proxflow.densities.contest import Contest
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import MixtureMethod
from proxflow.filtering.kernels import Conditioned
from proxflow.kernels.machine import Noise
from proxflow.laws.gaussians import is_regular
from proxflow.laws.initial import Start
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.grid import Grid

_PROBES = 512
_CLOSE = 0.02
"""An error that a fit to the paths alone would not beat."""


def from_kernels(
    simulation: Simulation, predicted: Density, conditioned: Conditioned, logs: Callable[[Array], Array], share: float
) -> Density | None:
    """The conditioned Gaussians. They keep a `share` of the predicted density's error, and have one of their own."""
    assert predicted.mixture and predicted.error is not None
    if not is_regular((law := conditioned.mixture()).covariances):
        return None
    probes = draws(simulation.paths, _PROBES)
    gaps = np.nan_to_num(law.log_density(probes) - quick_logs(predicted.mixture, probes) - logs(probes.T))
    gap = np.minimum(np.abs(gaps - np.median(gaps)), 10).mean()
    error = float(np.hypot(gap, share * (predicted.notes.get("mixture_error") or predicted.error)))
    notes = {"density_source": "conditioned", "components": len(law)}
    return Contest(simulation).with_fewer_components(
        Density(law.log_density(simulation.returned()), error, law, notes=notes)
    )


def best(simulation: Simulation, law: Start, density: Density | None, doubt: float) -> Density:
    """That density, or else a fit to the paths. `doubt` is the error that the filter's own noise adds to either."""
    if density is None or (density.error or 0) > _CLOSE + doubt:
        fitted = _from_paths(simulation, law)
        if density is None or (fitted.error is not None and fitted.error < (density.error or 0) / 1.5):
            density = fitted
    return with_doubt(density, doubt)


def with_doubt(density: Density, doubt: float) -> Density:
    return density if density.error is None else replace(density, error=float(np.hypot(density.error, doubt)))


def _from_paths(simulation: Simulation, law: Start) -> Density:
    scenario, plan, paths, run = simulation
    scenario, plan = (
        scenario.part(law, paths.time, [paths.time]),
        replace(plan, grid=Grid.of_counts(np.array([paths.time]), np.empty(0))),
    )
    standing = Ensemble(plan.stepper, plan.grid, paths.state, paths.weights, Noise(np.uint64(0)), run)
    return MixtureMethod(scenario).follow(Simulation(scenario, plan, standing, run)).density(0)
