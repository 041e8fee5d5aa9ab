"""Estimates the mean absolute error of a log density from the run itself."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.candidates import Candidate, Candidates
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.laws.gaussians import Mixture

PROBED_DIRECTIONS = 6
"""Each costs three more propagations of every component."""
_KEPT_VARIANCE = 0.5
"""A component that is cut in three keeps this share of its variance in each piece."""
_ERROR_PER_GAP = 0.6
"""Two halves differ by √2 times the error of one, and their blend has less error than either."""
LARGEST_GAP = 10
"""A gap of log densities at one point counts up to this, so that one stray path cannot make up the mean."""
_GRAINS = 32
"""So many components of the initial law stand for all, in judging how far they overlap."""
MEAN_DEVIATION = 0.8
"""The mean absolute value of a standard normal number."""
_SPLIT_GAIN = 3
"""Halving the variance once, at half the lag, removes about a third of a component's error."""


def sampled_error(ranked: list[Candidate]) -> float:
    """The gap between the best two lags, on halves that share no paths, holds both noise and bias."""
    best = ranked[0]
    usable = [one for one in ranked[1:] if one.score.value > -np.inf]
    other = next((one for one in usable if one.choice.level != best.choice.level), best)
    gap = _ERROR_PER_GAP * _mean_gap(best.score.probed, other.score.probed[::-1])
    return gap * (1 + min(gap, 1))  # Poor fits are poor in like ways, so their gap understates the error.


def whole_span_error(candidates: Candidates, candidate: Candidate) -> float:
    """Estimates it for pieces of the initial law, by how much they change when they are cut in three on the way."""
    lags = candidates.lags
    (cells,) = candidates.cells(candidate.choice)
    middle = lags.time - lags.elapsed / 2
    halfway = candidates.propagate(cells, lags[len(lags) - 1].time, middle)

    def finished(mixture: Mixture) -> Array:
        components = Components(candidates.propagate(mixture, middle, lags.time).in_frame(lags.frame))
        return components.log_density(candidates.validation.probes)

    whole = finished(halfway)
    directions = lags[0].directions[:PROBED_DIRECTIONS] @ lags.frame.whiten
    gaps = [_mean_gap(whole, finished(_cut_in_three(halfway, direction))) for direction in directions]
    # The directions that were not probed are taken to be like those that were.
    unprobed = np.sqrt(max(len(lags[0].directions) / PROBED_DIRECTIONS, 1))
    return float(_SPLIT_GAIN * unprobed * np.linalg.norm(gaps))


def grain_error(candidates: Candidates, start: Mixture, mixture: Mixture) -> float:
    """Says how rough the true density is about the smooth fit, if the start has too many components to propagate."""
    lags = candidates.lags
    chosen = np.searchsorted(np.cumsum(start.weights), (np.arange(_GRAINS) + 0.5) / _GRAINS)
    few = candidates.propagate(start.select(chosen), lags[len(lags) - 1].time, lags.time).in_frame(lags.frame)
    components = Components(few).mixture
    if not len(components):
        return 1.0
    volumes = np.linalg.slogdet(4 * np.pi * components.covariances)[1] / 2
    logs = Components(mixture).log_density(Cloud(components.means.T, components.weights))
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
