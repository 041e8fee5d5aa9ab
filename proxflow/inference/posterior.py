"""What is reported of a weighted sample of the posterior, and the few draws that stand for it in a forecast."""

import numpy as np

from proxflow.common.arrays import Array, spread_over
from proxflow.inference.importance import Sample
from proxflow.inference.objective import Objective, OutOfWorkError
from proxflow.inference.problem import Fitted, not_converged
from proxflow.laws.gaussians import cloud_moments

_DRAWS = 1000
"""The result holds so many, with equal weights."""
_CANDIDATES = 2000
"""Herding chooses among so many, and holds a matrix of all their pairs."""
_NEIGHBOURS = 4
"""A copy moves towards one of so many. Farther ones may lie across a bend in a ridge."""


def summary(objective: Objective, sample: Sample) -> Fitted:
    space = objective.space
    weights = sample.weights
    values = np.where(weights > 0, space.values(sample.points).T, 0)
    mean, covariance = cloud_moments(values, weights)
    interval = np.array([_quantiles(row, weights, [0.025, 0.975]) for row in values])
    errors = np.sqrt(sample.covariance(values - mean[:, None]).diagonal())
    try:
        point = objective(space.inward(mean))
        log = float(point.terms[:-1].sum()) if np.isfinite(point.log) else np.nan
    except OutOfWorkError:
        log = np.nan
    warnings = [not_converged(space.names, sample.trouble)] if sample.trouble else []
    return Fitted(mean, covariance, interval, errors, log, warnings)


def even_draws(sample: Sample, generator: np.random.Generator) -> Array:
    """Copies are parted along the lines to their neighbours, which keeps to a ridge, and the spreads are restored."""
    from scipy.spatial import KDTree

    mean, spreads, scores = standardised(sample)
    chosen = generator.permutation(spread_over(sample.weights, _DRAWS))
    distinct = scores[np.unique(chosen)]
    places = KDTree(distinct).query(scores[chosen], list(range(1, min(_NEIGHBOURS + 1, len(distinct)) + 1)))[1]
    others = distinct[places[np.arange(_DRAWS), -1 - generator.integers(max(places.shape[1] - 1, 1), size=_DRAWS)]]
    draws = scores[chosen] + generator.uniform(-0.5, 0.5, (_DRAWS, 1)) * (others - scores[chosen])
    return np.asarray(mean + spreads * np.nan_to_num((draws - draws.mean(axis=0)) / draws.std(axis=0)))


def herded(sample: Sample, count: int) -> Array:
    """Indices of draws, by kernel herding (Chen, Welling and Smola, 2010).

    Each next one has the largest E k(θ, ·) − Σ k(θᵢ, ·)/(n + 1), over the n that were chosen before it.
    Each leading part stands for the whole sample. So do the even ones and the odd ones, which share none.
    """
    candidates, copies = np.unique(spread_over(sample.weights, _CANDIDATES), return_counts=True)
    scores = standardised(sample)[2][candidates]
    squares = (scores**2).sum(axis=1)
    features = features_of(scores)
    distances = squares[:, None] + squares - 2 * scores @ scores.T
    kernel = np.exp(-distances / scores.shape[1]) + features @ features.T / features.shape[1]
    wanted = kernel @ copies / _CANDIDATES
    costs = np.tile(kernel.diagonal() / 2, (2, 1))
    chosen = []
    costs[0, 1::2] = costs[1, ::2] = np.inf
    for number in range(count):
        chosen.append(np.argmin(costs[number % 2] - wanted))
        costs[number % 2] += kernel[chosen[-1]] - wanted
    return np.asarray(candidates[chosen])


def standardised(sample: Sample) -> tuple[Array, Array, Array]:
    """The coordinates' means and spreads, and the draws' scores."""
    mean, covariance = cloud_moments(sample.points.T, sample.weights)
    spreads = np.sqrt(covariance.diagonal()) + 1e-300
    return mean, spreads, (sample.points - mean) / spreads


def features_of(scores: Array) -> Array:
    return np.hstack([scores, (scores**2 - 1) / np.sqrt(2)])


def _quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])
