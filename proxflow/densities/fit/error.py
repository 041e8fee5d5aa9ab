"""Estimates the mean absolute error of a log density from the run itself."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.candidates import Candidate, Candidates
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.laws.gaussians import Mixture

PROBED_DIRECTIONS = 6
"""Each costs three more carries of every kernel."""
_KEPT_VARIANCE = 0.5
_ERROR_PER_GAP = 0.6
"""Two halves differ by √2 times the error of one, and their blend has less error than either."""
LARGEST_GAP = 10
"""Of log densities at one point, so that one stray path cannot make up the mean."""
_GRAINS = 32
"""Components of the initial law that stand for all, in judging how far they overlap."""
MEAN_DEVIATION = 0.8
"""The mean absolute value of a standard normal number."""
_SPLIT_GAIN = 3
"""Halving the variance once, at half the lag, removes about a third of a kernel's error."""


def sampled_error(ranked: list[Candidate]) -> float:
    """From the gap between the best two lags, on halves that share no paths, which holds both noise and bias."""
    best, usable = ranked[0], [one for one in ranked[1:] if one.score.value > -np.inf]
    other = next((one for one in usable if one.choice.level != best.choice.level), best)
    gap = _ERROR_PER_GAP * _mean_gap(best.score.probed, other.score.probed[::-1])
    return gap * (1 + min(gap, 1))  # Poor fits are poor in like ways, so their gap understates the error.


def carried_error(candidates: Candidates, candidate: Candidate) -> float:
    """For kernels that come from the initial law, from how much they change when they are cut in three on the way."""
    lags, (cells,) = candidates.lags, candidates.cells(candidate.choice)
    middle = lags.time - lags.elapsed / 2
    halfway = candidates.carry(cells, lags[len(lags) - 1].time, middle)

    def finished(mixture: Mixture) -> Array:
        kernels = Components(candidates.carry(mixture, middle, lags.time).in_frame(lags.frame))
        return kernels.log_density(candidates.validation.probes)

    whole, directions = finished(halfway), lags[0].directions[:PROBED_DIRECTIONS] @ lags.frame.whiten
    gaps = [_mean_gap(whole, finished(_cut_in_three(halfway, direction))) for direction in directions]
    # The directions that were not probed are taken to be like those that were.
    unprobed = np.sqrt(max(len(lags[0].directions) / PROBED_DIRECTIONS, 1))
    return float(_SPLIT_GAIN * unprobed * np.linalg.norm(gaps))


def grain_error(candidates: Candidates, start: Mixture, mixture: Mixture) -> float:
    """For an initial law of too many components to carry: how rough their sum is about the smooth fit."""
    lags = candidates.lags
    chosen = np.searchsorted(np.cumsum(start.weights), (np.arange(_GRAINS) + 0.5) / _GRAINS)
    few = candidates.carry(start.select(chosen), lags[len(lags) - 1].time, lags.time).in_frame(lags.frame)
    kernels = Components(few).mixture
    if not len(kernels):
        return 1.0
    volumes = np.linalg.slogdet(4 * np.pi * kernels.covariances)[1] / 2
    logs = Components(mixture).log_density(Cloud(kernels.means.T, kernels.weights))
    overlaps = np.exp(logs + volumes) / (start.weights @ start.weights)
    return float(np.log1p(MEAN_DEVIATION / np.sqrt(overlaps + 1e-9)).mean())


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
    return float(np.minimum(np.abs(one - other), LARGEST_GAP).mean())
