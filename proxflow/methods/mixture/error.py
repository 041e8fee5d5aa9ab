"""Estimates the mean absolute error of a log density from the run itself."""

import numpy as np

from proxflow.arrays import Array
from proxflow.gaussians import Mixture
from proxflow.methods.mixture.candidates import Candidate, Candidates
from proxflow.methods.mixture.sums import Cloud, Kernels

PROBED_DIRECTIONS = 6
_KEPT_VARIANCE = 0.5
_SPLIT_GAIN = 3
"""Halving the variance once, at half the lag, removes about a third of a kernel's error."""


def sampled_error(ranked: list[Candidate]) -> float:
    """From the gap between the best two lags, on halves that share no paths, which holds both noise and bias."""
    best, usable = ranked[0], [one for one in ranked[1:] if one.verdict.score > -np.inf]
    other = next((one for one in usable if one.choice.level != best.choice.level), best)
    gap = 0.6 * _mean_gap(best.verdict.probed, other.verdict.probed[::-1])
    gap *= 1 + min(gap, 1)  # Poor fits are poor in like ways, so their gap understates the error.
    # A neighbour that is plainly worse says how bad it is itself, and not how bad the best is.
    return min(gap, 0.01 + 1.5 * _mean_gap(*best.verdict.probed)) if len(best.halves) == 2 else gap


def carried_error(candidates: Candidates, candidate: Candidate) -> float:
    """For kernels that come from the initial law, from how much they change when they are cut in three on the way."""
    layers, (cells,) = candidates.layers, candidates.cells(candidate.choice)
    middle = layers.time - layers.elapsed / 2
    halfway = candidates.carry(cells, layers[len(layers) - 1].time, middle)

    def finished(mixture: Mixture) -> Array:
        kernels = Kernels(candidates.carry(mixture, middle, layers.time).in_frame(layers.frame))
        return kernels.log_density(candidates.judges.probes)

    whole, directions = finished(halfway), layers[0].directions[:PROBED_DIRECTIONS] @ layers.frame.whiten
    gaps = [_mean_gap(whole, finished(_cut_in_three(halfway, direction))) for direction in directions]
    resolution = _mean_gap(whole, candidate.verdict.probed[0])
    # The directions that were not probed are taken to be like those that were.
    unprobed = np.sqrt(max(len(layers[0].directions) / PROBED_DIRECTIONS, 1))
    return float(_SPLIT_GAIN * unprobed * np.linalg.norm(gaps) + resolution + layers.misfit(candidate.mixture))


def grain_error(candidates: Candidates, start: Mixture, mixture: Mixture) -> float:
    """For an initial law of too many components to carry: how rough their sum is about the smooth fit."""
    layers = candidates.layers
    chosen = np.searchsorted(np.cumsum(start.weights), (np.arange(32) + 0.5) / 32)
    few = candidates.carry(start.select(chosen), layers[len(layers) - 1].time, layers.time).in_frame(layers.frame)
    kernels = Kernels(few).mixture
    if not len(kernels):
        return 1.0
    volumes = np.linalg.slogdet(4 * np.pi * kernels.covariances)[1] / 2
    logs = Kernels(mixture).log_density(Cloud(kernels.means.T, kernels.weights))
    overlaps = np.exp(logs + volumes) / (start.weights @ start.weights)
    # The fit does follow what little roughness many overlapping kernels have.
    return max(float(np.log1p(0.8 / np.sqrt(overlaps + 1e-9)).mean()) - 0.03, 0)


def _cut_in_three(mixture: Mixture, direction: Array) -> Mixture:
    """Keeps each component's moments up to the fifth."""
    axes = mixture.covariances @ direction
    axes *= np.sqrt((1 - _KEPT_VARIANCE) / np.maximum(axes @ direction, 1e-300))[:, None]
    return Mixture(
        np.outer([1 / 6, 2 / 3, 1 / 6], mixture.weights).ravel(),
        np.concatenate([mixture.means + np.sqrt(3) * side * axes for side in (-1, 0, 1)]),
        np.tile(mixture.covariances - axes[:, :, None] * axes[:, None], (3, 1, 1)),
    )


def _mean_gap(one: Array, other: Array) -> float:
    return float(np.minimum(np.abs(one - other), 10).mean())
