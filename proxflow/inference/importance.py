"""The posterior and the evidence, by adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

Each draw weighs p(θ)·L(θ) / q̄(θ), where q̄ is the mean of all the proposals so far. A proposal is a mixture of
Student's laws, at first about each maximum and then fitted to the draws. Those come in blocks of scrambled Sobol
points, whose scatter gives the errors. A noisy likelihood is unbiased, and does no harm.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln, logsumexp, ndtri, softmax

from proxflow.common.arrays import Array, effective_size
from proxflow.inference.climb import LocalMaximum
from proxflow.inference.objective import Objective, OutOfWorkError
from proxflow.inference.space import ParameterSpace
from proxflow.laws.gaussians import cloud_moments

_BLOCKS = 4
_BLOCK = 32
"""The blocks of a round, and the draws in each. Sobol points are even only in powers of two."""
_WANTED = 200
"""So many effective draws place the ends of an interval to a fifth of a standard deviation."""
_CHEAP = 4
"""A cheap likelihood gets so many times as many."""
_MOST_ROUNDS = 30
"""A proposal that has not found the posterior by then seldom will."""
_SPLITS = 3
"""The draws are halved so many times, into parts that can follow a bent ridge."""
_HEAVY = 2.5
"""A draw that weighs so many times as much as the usual one is the sign of a tail that has yet to be explored."""
_EXPLORERS = 8
_EXPLORING = 0.4
"""So many of the heaviest draws get laws of their own, with this share beside the rest's 2."""
_TAILS = 5
"""The degrees of freedom, less the number of parameters. Tails heavier than the posterior's bound the weights."""


class Proposal(NamedTuple):
    """A mixture of multivariate Student's laws."""

    weights: Array
    means: Array
    roots: Array

    @classmethod
    def of(cls, weights: Array, means: Array, covariances: Array) -> "Proposal":
        return cls(weights / weights.sum(), means, np.linalg.cholesky(covariances))

    def draw(self, levels: Array) -> Array:
        """Takes a row of p + 2 uniform numbers for each."""
        chosen = np.cumsum(self.weights)[:-1].searchsorted(levels[:, -1])
        freedom = _TAILS + self.means.shape[1]
        scores = ndtri(levels[:, :-2]) / np.sqrt(chdtri(freedom, levels[:, -2:-1]) / freedom)
        return np.asarray(self.means[chosen] + (self.roots[chosen] @ scores[..., None])[..., 0])

    def logs(self, points: Array) -> Array:
        size = self.means.shape[1]
        freedom = _TAILS + size
        scores = np.linalg.solve(self.roots, points.T - self.means[..., None])
        peak = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
        peaks = peak + np.log(self.weights) - np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1)
        return np.asarray(
            logsumexp(peaks[:, None] - (freedom + size) / 2 * np.log1p((scores**2).sum(axis=1) / freedom), axis=0)
        )


class Sample(NamedTuple):
    """Weighted draws from the posterior."""

    points: Array
    """n×p coordinates, by round and then by block."""
    weights: Array
    log_evidence: float
    rounds: int
    trouble: str | None = None

    def covariance(self, offsets: Array) -> Array:
        """The covariance of the errors in some means, from rows of the values' offsets from them."""
        sums = (offsets * self.weights).reshape(len(offsets), self.rounds, _BLOCKS, -1).sum(axis=3)
        left = (sums - sums.mean(axis=2, keepdims=True)).reshape(len(offsets), -1)
        return np.asarray(left @ left.T * _BLOCKS / (_BLOCKS - 1))

    @property
    def evidence_error(self) -> float:
        return float(np.sqrt(self.covariance(np.ones((1, len(self.weights))))[0, 0]))


def sample_posterior(objective: Objective, maxima: list[LocalMaximum]) -> Sample:
    from scipy.stats import qmc

    size = len(objective.space.names)
    more = _CHEAP if objective.tuning.is_cheap else 1
    block = _BLOCK * more * 2 ** int(np.log2(max(size / 3, 1)))
    proposals = [_laplace(maxima, objective.space)]
    points = np.empty((0, size))
    logs = np.empty(0)
    sample = None
    for rounds in range(1, _MOST_ROUNDS + 1):
        levels = np.vstack([qmc.Sobol(size + 2, seed=objective.generator).random(block) for _ in range(_BLOCKS)])
        new = proposals[-1].draw(levels.clip(1e-12, 1 - 1e-12))
        try:
            logs = np.r_[logs, [one.log for one in objective.each(new)]]
        except OutOfWorkError as limit:
            if sample is None:
                raise
            return sample._replace(trouble=str(limit))
        points = np.vstack([points, new])
        ratios = logs - logsumexp([one.logs(points) for one in proposals], axis=0) + np.log(rounds)
        sample = Sample(points, softmax(ratios), float(logsumexp(ratios) - np.log(len(logs))), rounds)
        worth = effective_size(sample.weights)
        is_even = worth * sample.weights.max() < _HEAVY * np.exp(2 * objective.tuning.noise)
        if rounds > 1 and worth > _WANTED * more * (1 if is_even else 2):
            return sample
        proposals.append(_adapted(points, ratios))
    assert sample
    cause = f"its draws are worth only {effective_size(sample.weights):.0f}. Narrow the priors, or raise `ensemble`."
    return sample._replace(trouble=cause if effective_size(sample.weights) < _WANTED / 2 else None)


def _laplace(maxima: list[LocalMaximum], space: ParameterSpace) -> Proposal:
    """Laplace's approximation at each maximum. Each keeps a fair share, since its information is only rough."""
    means = np.array([one.point.at for one in maxima])
    covariances = np.linalg.inv(
        [one.information + np.diag(0.25 / space.scaling(means[0] < np.inf, one.point.at).scales ** 2) for one in maxima]
    )
    shares = softmax([one.point.log for one in maxima] + np.linalg.slogdet(covariances)[1] / 2)
    return Proposal.of(shares + 0.1 * (shares > 1e-6) + 1e-9, means, covariances)


def _adapted(points: Array, ratios: Array) -> Proposal:
    """One law for all the draws; one for each of their parts, to follow a bent ridge; and one about each heavy draw."""
    fewest = 8 * (points.shape[1] + 1)
    powers = (softmax(0.8**step * ratios) for step in range(100))  # Few heavy draws would give too narrow a law.
    weights = next((one for one in powers if effective_size(one) > fewest), softmax(0 * np.nan_to_num(ratios)))
    parts = [weights]
    for _ in range(_SPLITS):
        parts = [half for part in parts for half in _halves(points, part, fewest)]
    means, covariances = map(
        np.array, zip(*(cloud_moments(points.T, one / one.sum()) for one in (weights, *parts)), strict=True)
    )
    covariances += 0.01 * covariances[0] + 1e-12 * np.diag(covariances[0].diagonal())
    heavy = np.argsort(-ratios)[:_EXPLORERS]
    own = covariances[1 + np.argmax(np.array(parts)[:, heavy], axis=0)] + 0.1 * covariances[0]
    shares = np.r_[[one.sum() for one in (weights, *parts)], np.full(_EXPLORERS, _EXPLORING / _EXPLORERS)]
    return Proposal.of(shares, np.vstack([means, points[heavy]]), np.vstack([covariances, own]))


def _halves(points: Array, weights: Array, fewest: int) -> list[Array]:
    mean, covariance = cloud_moments(points.T, weights / weights.sum())
    is_above = (points - mean) @ np.linalg.eigh(covariance)[1][:, -1] > 0
    halves = [weights * is_above, weights * ~is_above]
    return halves if all(one.any() and effective_size(one / one.sum()) > fewest for one in halves) else [weights]
