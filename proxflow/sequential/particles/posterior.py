"""The Gaussian-sum update: the density after a reading, by Bayes' rule on each Gaussian of the one before it.

The predicted density was fitted with the equation's help, so this often beats a fit to the weighted paths alone.
"""

from collections.abc import Callable, Sequence

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.densities.comparison import draws, quick_logs
from proxflow.densities.method import Density, Simulation
from proxflow.densities.reduction import with_fewer_components
from proxflow.gaussians.square_root import Gaussians
from proxflow.laws.gaussians import Frame, Mixture, is_regular
from proxflow.sequential.readings import Reading

_MOST_STATES = 10
_ROUNDS = 5
_LEAST_CURVATURE = 0.25
"""A Gaussian at most doubles its width in a round, however flat or hollow the likelihood is."""
_NEGLIGIBLE = 25.0
"""A Gaussian is dropped if its log mass is this far under the largest."""
_PROBES = 512
"""They give a mean gap between two densities to about a twentieth."""


def conditioned_density(simulation: Simulation, predicted: Density, readings: Sequence[Reading]) -> Density | None:
    """The density for paths that have taken in the readings, or None if the predicted one cannot be conditioned."""
    paths = simulation.paths
    prior = predicted.mixture
    if not prior or predicted.error is None or predicted.is_bounded or paths.system.rules.alters:
        return None

    def logs(points: Array) -> Array:
        return np.sum([reading.logs(points) for reading in readings], axis=0)

    law = _conditioned(Gaussians.of(prior), logs) if paths.system.dimension <= _MOST_STATES else None
    if law is None or not is_regular(law.covariances):
        return None
    probes = draws(paths, _PROBES)
    gaps = np.nan_to_num(law.log_density(probes) - quick_logs(prior, probes) - logs(probes.T))
    gap = np.minimum(np.abs(gaps - np.median(gaps)), 10).mean()
    # The law keeps the prediction's error only in the directions in which it keeps its spread.
    whiten = Frame.of(*prior.moments()).whiten
    kept = float(np.sqrt(np.minimum(np.linalg.eigvalsh(whiten @ law.moments()[1] @ whiten.T), 1).mean()))
    error = float(np.hypot(gap, kept * max(predicted.notes.get("mixture_error") or 0, predicted.error)))
    density = Density(law.log_density(simulation.returned()), error, law, shared_error=kept * predicted.shared_error)
    density.notes = {"density_source": "conditioned", "components": len(law)}
    return with_fewer_components(density, simulation)


def _conditioned(prior: Gaussians, logs: Callable[[Array], Array]) -> Mixture | None:
    """Laplace's approximation to each Gaussian times the likelihood, with the parabola fitted over its whole spread.

    It is exact for a linear sensor with Gaussian errors. The work is in each Gaussian's standard coordinates.
    """
    count, size = prior.means.shape
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((size * (size + 1) + 8, size)))[0]
    probes = np.r_[half, -half] * np.sqrt(len(half))
    squares = (probes[:, :, None] * probes[:, None]).reshape(len(probes), -1)
    fit = np.linalg.pinv(np.c_[np.ones(len(probes)), probes, -squares / 2])
    centres = np.zeros((count, 1, size))
    roots = np.tile(np.eye(size), (count, 1, 1))
    for rounds_left in range(_ROUNDS, -1, -1):
        scores = centres + probes @ roots.mT
        points = prior.means[:, None] + scores @ prior.roots.mT
        heights = logs(points.reshape(-1, size).T).reshape(count, -1) - (scores**2).sum(axis=2) / 2
        is_finite = np.isfinite(heights).all(axis=1)
        if not rounds_left:
            break
        slopes, bends = np.split(np.where(is_finite[:, None], heights, 0) @ fit[1:].T, [size], axis=1)
        curvatures, axes = np.linalg.eigh(symmetric(bends.reshape(count, size, size)))
        turn = np.where(
            is_finite[:, None, None], axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))[:, None], np.eye(size)
        )
        centres = centres + slopes[:, None] @ turn @ (roots @ turn).mT
        roots = roots @ turn
    masses = np.log(prior.weights) + (heights + (probes**2).sum(axis=1) / 2).mean(axis=1) + np.linalg.slogdet(roots)[1]
    if not (kept := is_finite & (masses > masses[is_finite].max(initial=-np.inf) - _NEGLIGIBLE)).any():
        return None
    means = (prior.means[:, None] + centres @ prior.roots.mT)[:, 0]
    weights = np.exp(masses - masses[kept].max())
    return Gaussians(weights, means, prior.roots @ roots).mixture().select(kept)
