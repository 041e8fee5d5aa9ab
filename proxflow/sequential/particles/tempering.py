"""A sequential Monte Carlo sampler with adaptive tempering (Del Moral, Doucet and Jasra, 2006).

    πₖ(z) ∝ N(z; 0, I) · earlier(z) · likelihood(z)^βₖ,    0 = β₀ < β₁ < … = 1

Each rise of the power β halves the effective sample size. The paths are then resampled, and moved by Metropolis steps
along their own differences: differential evolution (ter Braak, 2006) and the stretch move (Goodman and Weare, 2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import DivergedError
from proxflow.sequential.particles.cloud import RESAMPLING_SHARE, Cloud

_MOST_STAGES = 150
"""Enough to narrow two states by a factor of 1e12 each."""
_MOST_GAIN = 1.5
"""The log of the most that one power may favour a path. The effective sample size overlooks a peak on heavy tails."""
_MOST_SWEEPS = 16
_ENOUGH_TRAVEL = 0.8
_MOST_CORRELATION = 0.6
"""Sweeps end once the paths have moved by so many of their variances, and their likelihoods correlate by under that."""
_ACCEPTANCE_RATE = 0.3
"""The share of proposals at which the size of a step aims."""


class Draws(NamedTuple):
    """Paths as functions of `latents`, which are standard normal before any reading."""

    latents: Array
    """The r×n values of z."""
    slots: Array
    """What else decides each path, such as the Gaussian that it comes from. A move leaves it as it is."""

    def take(self, chosen: Array) -> "Draws":
        return Draws(self.latents.take(chosen, axis=1), self.slots[chosen])


class Trial(NamedTuple):
    """The paths of some draws, with the two likelihoods of the target."""

    state: Array
    earlier: Array
    """The log likelihood that the paths have already taken in. It is −∞ where no path may be."""
    logs: Array
    """The log likelihood that is to come in."""

    def take(self, chosen: Array) -> "Trial":
        return Trial(*(part.take(chosen, axis=-1) for part in self))


class TemperedSampler:
    """The sampler for one likelihood. `evaluate` makes the paths of some draws.

    `groups` has a number for each slot, and a path steps only along differences within its group.
    """

    def __init__(
        self, evaluate: Callable[[Draws], Trial], groups: Array, generator: np.random.Generator, run: Run
    ) -> None:
        self._evaluate = evaluate
        self._groups = groups
        self._generator = generator
        self._run = run
        self._strides = [1.0, 1.0]

    def temper(self, cloud: Cloud, draws: Draws) -> tuple[Cloud, Draws]:
        """Conditions a cloud, whose paths are these draws, on the likelihood. Its log is NaN if that is 0 on all."""
        trial = self._trial(draws)
        power = 0.0
        for stage in range(_MOST_STAGES, 0, -1):
            rise = _next_power(cloud, trial.logs, 1 - power) if stage > 1 else 1 - power
            cloud = cloud.with_state(trial.state).weighed(rise * trial.logs)
            power += rise
            if not np.isfinite(cloud.log):
                break
            cloud, parents = cloud.resampled(self._generator)
            draws, trial = self._moved(draws.take(parents), trial.take(parents), power)
            if power >= 1 - 1e-12:
                break
        return cloud.with_state(trial.state), draws

    def _trial(self, draws: Draws) -> Trial:
        state, *logs = self._evaluate(draws)
        return Trial(state, *(np.where(part < np.inf, part, -np.inf) for part in logs))

    def _moved(self, draws: Draws, trial: Trial, power: float) -> tuple[Draws, Trial]:
        """Takes Metropolis sweeps that keep the target at this power, with the two kinds of proposal in turn."""
        partners = _Partners(self._groups[draws.slots], self._generator)
        travel = 0.0
        targets = _log_targets(draws, trial, power)
        first = trial.logs
        for sweep in range(_MOST_SWEEPS):
            self._run.report()
            kind = sweep % 2
            propose = _stretch_move if kind else _differential_move
            latents, sizes, log_volumes = propose(draws.latents, partners, self._strides[kind])
            try:
                other = self._trial(draws._replace(latents=latents))
            except DivergedError:
                self._strides[kind] /= 2
                continue
            other_targets = _log_targets(draws._replace(latents=latents), other, power)
            accepted = other_targets + log_volumes - targets > -self._generator.standard_exponential(len(targets))
            draws = draws._replace(latents=np.where(accepted, latents, draws.latents))
            trial = Trial(*(np.where(accepted, new, old) for new, old in zip(other, trial, strict=True)))
            targets = np.where(accepted, other_targets, targets)
            self._strides[kind] = min(self._strides[kind] * np.clip(accepted.mean() / _ACCEPTANCE_RATE, 0.25, 2), 1.0)
            travel += 2 * sizes**2 @ accepted / len(accepted)
            if travel > _ENOUGH_TRAVEL and not _correlation(first, trial.logs) > _MOST_CORRELATION:
                break
        return draws, trial


class _Partners:
    """Draws for each path another of its own group."""

    def __init__(self, groups: Array, generator: np.random.Generator) -> None:
        sizes = np.bincount(groups)
        self.generator = generator
        self._order = np.argsort(groups, kind="stable")
        self._firsts = (np.cumsum(sizes) - sizes)[groups]
        self._sizes = sizes[groups]

    def draw(self) -> Array:
        return self._order[self._firsts + (self._sizes * self.generator.random(len(self._sizes))).astype(np.int64)]


def _differential_move(latents: Array, partners: _Partners, stride: float) -> tuple[Array, Array, Array | float]:
    """Proposes z + γ(a − b), for two other paths. Returns that, each γ, and the log of the change of volume."""
    sizes = stride * 1.7 / np.sqrt(len(latents)) * 3 ** partners.generator.uniform(-1, 0.5, latents.shape[1])
    return latents + sizes * (latents.take(partners.draw(), axis=1) - latents.take(partners.draw(), axis=1)), sizes, 0.0


def _stretch_move(latents: Array, partners: _Partners, stride: float) -> tuple[Array, Array, Array | float]:
    """Proposes a + s(z − a), for another path. That crosses the scales between a peak and its heavy tails."""
    logs = stride * 2.5 / np.sqrt(len(latents)) * partners.generator.uniform(-1, 1, latents.shape[1])
    others = latents.take(partners.draw(), axis=1)
    return others + np.exp(logs) * (latents - others), logs, len(latents) * logs


def _log_targets(draws: Draws, trial: Trial, power: float) -> Array:
    return trial.earlier + power * trial.logs - np.einsum("rn,rn->n", draws.latents, draws.latents) / 2


def _next_power(cloud: Cloud, logs: Array, most: float) -> float:
    """The rise of β, by bisection of its log. Paths whose likelihood is 0 are lost at any power, and do not count."""
    possible = cloud.weighed(np.where(logs > -np.inf, 0.0, -np.inf))
    finite = logs[(logs > -np.inf) & (cloud.weights > 0)]

    def is_mild(power: float) -> bool:
        after = cloud.weighed(power * logs)
        gain = power * finite.max() - (after.log - possible.log)
        return after.effective_share >= RESAMPLING_SHARE * possible.effective_share and gain <= _MOST_GAIN

    if not len(finite) or is_mild(most):
        return most
    low = np.log(0.5 / (np.ptp(finite) + 1 / most))
    high = np.log(most)
    while high - low > 0.2:
        middle = (low + high) / 2
        low, high = (middle, high) if is_mild(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def _correlation(one: Array, other: Array) -> float:
    return float(np.corrcoef(one, other)[0, 1])
