"""Estimates the mean absolute error of a log density from the run itself."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.candidates import Candidate, Candidates
from proxflow.densities.fit.pieces import cut_in
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.laws.gaussians import Mixture

PROBED_DIRECTIONS = 6
"""Each costs three more propagations of every component."""
_ERROR_PER_GAP = 0.6
"""Two halves differ by √2 times the error of one, and their blend has less error than either."""
LARGEST_GAP = 10
"""A gap of log densities at one point counts up to this, so that one stray path cannot make up the mean."""
_GRAINS = 32
"""So many components of the initial law stand for all, in judging how far they overlap."""
MEAN_DEVIATION = 0.8
"""The mean absolute value of a standard normal number."""
_SPLIT_GAIN = 4.5
"""One cut in three, at half the lag, removes about two ninths of a component's error."""
_EARLY = 1 / 8
_FINER = 1.6
"""The early cut is made after that share of the span, and has this many times the steps, so that few are shared."""
_EARLY_GAIN = 2.5
"""Its gap shows only a part of the error. The claims hold with this factor where a cloud has crossed a jump."""


def sampled_error(ranked: list[Candidate]) -> float:
    """The gap between the best two lags, on halves that share no paths, holds both noise and bias."""
    best = ranked[0]
    usable = [one for one in ranked[1:] if one.score.value > -np.inf]
    other = next((one for one in usable if one.choice.level != best.choice.level), best)
    gap = _ERROR_PER_GAP * _mean_gap(best.score.probed, other.score.probed[::-1])
    return gap * (1 + min(gap, 1))  # Poor fits are poor in like ways, so their gap understates the error.


def whole_span_error(candidates: Candidates, candidate: Candidate) -> float:
    """Estimates it for pieces of the initial law, by how much they change when they are cut in three on the way.

    They are cut at the middle, along each direction that is curved at the end. One more run cuts them early and takes
    shorter steps, since the cloud may have passed a bend or a jump in the drift, and left it behind.
    """
    lags = candidates.lags
    (cells,) = candidates.cells(candidate.choice)
    start = lags[len(lags) - 1].time
    early, middle = (start + share * lags.elapsed for share in (_EARLY, 0.5))

    def finished(mixture: Mixture, time: float, fineness: float = 1.0) -> Array:
        components = Components(candidates.propagate(mixture, time, lags.time, fineness).in_frame(lags.frame))
        return components.log_density(candidates.validation.probes)

    halfway = candidates.propagate(cells, start, middle)
    uncut = finished(halfway, middle)
    directions = lags[0].directions[:PROBED_DIRECTIONS] @ lags.frame.whiten
    gaps = [_mean_gap(uncut, finished(cut_in(halfway, one, 3), middle)) for one in directions]
    # The directions that were not probed are taken to be like those that were.
    unprobed = np.sqrt(max(len(lags[0].directions) / PROBED_DIRECTIONS, 1))
    across = directions[0] if len(directions) else lags.frame.whiten.sum(axis=0)
    thirds = cut_in(candidates.propagate(cells, start, early, _FINER), across, 3)
    on_the_way = _mean_gap(candidate.score.probed[0], finished(thirds, early, _FINER))
    return float(np.maximum(_SPLIT_GAIN * unprobed * np.linalg.norm(gaps), _EARLY_GAIN * on_the_way))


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


def _mean_gap(one: Array, other: Array) -> float:
    return float(np.minimum(np.abs(one - other), LARGEST_GAP).mean())
