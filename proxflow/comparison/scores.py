"""Proper scores of a law at observed points (Gneiting and Raftery, 2007), and the divergence of two densities."""

from typing import Any

import numpy as np

from api_schemas.comparison import COVERED
from proxflow.common.arrays import Array, effective_size
from proxflow.comparison.densities import Law
from proxflow.comparison.sides import Side
from proxflow.laws.gaussians import LOG_FLOOR
from proxflow.laws.initial import GaussianStart

_WORK = 1e8
"""The points at which a density is evaluated, times its cost at each, stay under this."""
_DRAWS = 20_000
"""The most draws from a law."""
_FEWEST_DRAWS = 99.5
"""Of the law, to show where 99% of it ends."""


def of_points(own: Side, seen: Side, generator: np.random.Generator) -> dict[str, Any]:
    each = zip(own.points.T, seen.points.T, own.periods, strict=True)
    found: dict[str, Any] = {"crps": [_crps(x, own.weights, y, period) for x, y, period in each]}
    if law := own.law:
        logs = law.log_density(generator.permutation(seen.points)[: _affordable(law)])
        draws, weights = _draws(own, law, _affordable(law), generator)
        levels = np.quantile(law.log_density(draws), 1 - np.array(COVERED), weights=weights, method="inverted_cdf")
        found["log_score"] = float(logs.mean()) if logs.min() > LOG_FLOOR else LOG_FLOOR
        if effective_size(weights / weights.sum()) >= _FEWEST_DRAWS:
            found["coverage"] = (logs[:, None] >= levels).mean(axis=0).tolist()
    return found


def of_job(own: Side, other: Side, generator: np.random.Generator) -> dict[str, Any]:
    """The Kullback-Leibler divergence E[log p − log q], as a mean over draws from the first law p."""
    if not own.law or not other.law:
        return {}
    draws, weights = _draws(own, own.law, min(_affordable(own.law), _affordable(other.law)), generator)
    first = own.law.log_density(draws)
    second = other.law.log_density(draws)
    if (second[inside := first > LOG_FLOOR] <= LOG_FLOOR).any():
        return {"kl": -LOG_FLOOR, "kl_stderr": 0.0}
    ratios = (first - second)[inside]
    weights = weights[inside] / weights[inside].sum()
    mean = float(weights @ ratios)
    return {"kl": max(mean, 0.0), "kl_stderr": float(np.hypot.reduce(weights * (ratios - mean)))}


def _affordable(law: Law) -> int:
    return max(int(_WORK // law.work), 100)


def _draws(side: Side, law: Law, most: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Points of the law, with weights."""
    count = min(most, _DRAWS)
    if law.mixture:
        return GaussianStart(law.mixture).sample(count, generator).T, np.ones(count)
    rows = generator.permutation(np.flatnonzero(side.weights))[:count]
    return side.points[rows], side.weights[rows]


def _crps(values: Array, weights: Array, seen: Array, period: float) -> float:
    """The continuous ranked probability score, E|X − y| − E|X − X′|/2, where no point is paired with itself."""
    values, seen = ((one - values[0]) % period if period else one - values[0] for one in (values, seen))
    order = np.argsort(values)
    values = values[order]
    weights = weights[order]
    apart = weights @ _mean_arc(values, weights, values, period) / (max(1 - weights @ weights, 1e-12))
    return max(float(_mean_arc(values, weights, seen, period).mean() - apart / 2), 0.0)


def _mean_arc(values: Array, weights: Array, places: Array, period: float) -> Array:
    """On a circle, the shorter way is |d| − |d − a| − |d + a| + 2a, with a half the period."""
    plain = _mean_distance(values, weights, places)
    if not period:
        return plain
    return plain + period - sum(_mean_distance(values, weights, places + turn * period) for turn in (-0.5, 0.5))


def _mean_distance(values: Array, weights: Array, places: Array) -> Array:
    """From each place to sorted values."""
    masses = np.r_[0, np.cumsum(weights)]
    sums = np.r_[0, np.cumsum(weights * values)]
    below = values.searchsorted(places)
    return np.asarray(places * (2 * masses[below] - 1) + sums[-1] - 2 * sums[below])
