"""Conditions the paths on one observation: by their weights, or by fresh draws where too few would be left."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.densities.fit.sample import Sample
from proxflow.densities.sources.support import shared_values
from proxflow.errors import SolveError
from proxflow.filtering.kernels import Conditioned, Kernels
from proxflow.filtering.likelihoods import Likelihood, Sight
from proxflow.filtering.lineage import Lineage
from proxflow.filtering.sketch import sketch, unfolded
from proxflow.laws.gaussians import Frame, Mixture, square_root
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario

_RESAMPLED = 0.5
"""The effective share of the paths under which they are resampled."""
_FEW_SHARE, _FEW, _LEAST_SHARE = 0.15, 1000, 0.005
"""Effective paths are too few under both this share and this number, or under the least share. A fit is worth more."""
_ROUGHNESS = 0.02
"""The usual error of a likelihood from kernels, besides the noise of the paths behind them."""
_REFUTED = 3.5
"""In standard errors."""
_LATTICE = 0.05
"""The share of paths with equal values that shows a state to be a count."""
_UNEXPLORED = 10
"""Effective paths under which an observation has gone where the ensemble was not."""


class Weighing(NamedTuple):
    sight: Sight
    log: float
    """Of the likelihood."""
    weights: Array
    is_sharp: bool


class Outcome(NamedTuple):
    log: float
    effective: float
    shift: float = 0.0


class Update:
    def __init__(
        self, scenario: Scenario, likelihood: Likelihood, lineage: Lineage, generator: np.random.Generator, fits: bool
    ) -> None:
        """With `fits`, a sharp observation gets a fit of the predicted law."""
        self._scenario, self._likelihood, self._lineage, self._generator = scenario, likelihood, lineage, generator
        self._few = max(
            min(_FEW_SHARE * scenario.ensemble, _FEW * (4 if fits else 1)), _LEAST_SHARE * scenario.ensemble
        )
        self.redrawn = 0

    def weigh(self, index: int, paths: Ensemble) -> Weighing:
        sight = self._likelihood.look(index, paths.points, paths.weights)
        logs = sight.logs if paths.weights.min() > 0 else np.where(paths.weights > 0, sight.logs, -np.inf)
        if not logs.max() < np.inf or (sight.predicted and not np.isfinite(sight.predicted[1]).all()):
            field = "function" if sight.predicted else "log_likelihood"
            raise SolveError(
                f"At t = {paths.time:.10g}, `observations.{field}` is not finite on some paths. Guard it with "
                "max() or where().",
                "observation_failed",
            )
        log, weights = _normalised(logs, paths.weights)
        sharp = self._likelihood.is_given(index) and not self._lineage.distinct(weights) >= self._few
        return Weighing(sight, log, weights, sharp and self._can_redraw(paths))

    def apply(self, index: int, paths: Ensemble, weighing: Weighing, conditioned: Conditioned | None) -> Outcome:
        """`conditioned` comes from a fit of the predicted law, if there is one."""
        self._lineage.observe()
        if weighing.is_sharp and (outcome := self._redraw(index, paths, weighing, conditioned)):
            return outcome
        if not np.isfinite(weighing.log):
            raise SolveError(
                f"The observation at t = {paths.time:.10g} is impossible on every path. If it is an outlier, make it "
                "null. Otherwise give the likelihood tails, or raise `ensemble`.",
                "observation_failed",
            )
        outcome, weights = (
            Outcome(
                weighing.log,
                self._lineage.distinct(weighing.weights),
                _shift(paths, weighing, paths.points, weighing.weights),
            ),
            weighing.weights,
        )
        # The returned paths must carry weight too.
        returned = weights[: self._scenario.particles]
        if effective_size(weights) < _RESAMPLED * len(weights) or not returned.any():
            paths.become(
                paths.state.take(self._lineage.resample(weights), axis=1), np.full(len(weights), 1 / len(weights))
            )
        else:
            paths.weigh(weights)
        return outcome

    def condition(self, index: int, paths: Ensemble, law: Mixture) -> Conditioned:
        return self._conditioned(index, paths, Kernels(law.weights, law.means, square_root(law.covariances)))

    def _conditioned(self, index: int, paths: Ensemble, kernels: Kernels, mass: float = 1.0) -> Conditioned:
        """The kernels stand for this `mass`, of which 1 lies within the walls."""
        region, planes = Sample.of(paths).region, [edge.plane for edge in self._scenario.edges]
        planes = [plane for plane in planes if (plane.distances(paths.points) >= 0).all()]

        def logs(points: Array) -> Array:
            """No path may be put beyond a wall or an edge."""
            found = np.nan_to_num(
                self._likelihood.logs(index, paths.region.wrapped(points)), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
            )
            inside = [plane.distances(points) >= 0 for plane in planes] + (
                [region.contains(region.wrapped(points))] if region else []
            )
            return np.where(np.all(inside, axis=0), found + np.log(mass), -np.inf)

        return Conditioned(
            kernels, logs, lambda points: self._likelihood.local(index, paths.region.wrapped(points)), self._generator
        )

    def _can_redraw(self, paths: Ensemble) -> bool:
        """Not if some have stopped, or count something."""
        if not paths.tally.moving.all() or paths.weights @ paths.weights > 1 / (2 * len(paths.points) + 8):
            return False
        rules = paths.system.rules
        reset = [
            state
            for event in rules.events
            for state in event.resets
            if all(g.is_number(0) for g in paths.system.diffusion[state])
        ]
        return not any(
            np.ptp(paths.points[state]) and shared_values(paths.points[state], paths.weights) > _LATTICE
            for state in set(reset)
        )

    def _redraw(
        self, index: int, paths: Ensemble, weighing: Weighing, conditioned: Conditioned | None
    ) -> Outcome | None:
        """None if the draws do no better than the paths."""
        if conditioned is None:
            sample = unfolded(Sample.of(paths))
            if (kernels := sketch(sample, self._likelihood.local(index, paths.points[:, :64]).roots)) is None:
                return None
            conditioned = self._conditioned(index, paths, kernels, sample.mass)
        count, before = len(paths.weights), paths.weights
        draws, even = conditioned.draw(count), np.full(count, 1 / count)
        log, weights = _normalised(draws.logs, even)
        if not (effective := effective_size(weights)) > np.nan_to_num(self._lineage.distinct(weighing.weights)):
            return None
        if _is_refuted(log, weighing):
            return None
        shift, state = _shift(paths, weighing, draws.points, weights), paths.state.copy()
        if len(state) > len(draws.points):  # What has happened to a path is taken from those that came nearest.
            state = state[:, self._lineage.choose(_nearest(weighing.sight.logs, before, self._few))]
        state[: len(draws.points)] = paths.region.wrapped(draws.points[:, self._lineage.choose(weights)])
        distinct = self._lineage.distinct(before)
        doubt = min(conditioned.narrowing / distinct, 1) + 1 / effective - 1 / count
        prior = Frame.of(*paths.moments()[:2])
        paths.become(state, even)
        variance = 2 * doubt + max(_leverage(prior, paths) - 2, 0) / distinct
        self._lineage.renew(
            before, doubt, retained(prior, paths), variance + _ROUGHNESS**2 * (len(conditioned.shares) > 1)
        )
        self.redrawn += 1
        return Outcome(log, effective, shift)


def retained(prior: Frame, paths: Ensemble) -> float:
    """The share of the variance from before an observation that the paths still have, and so of its errors."""
    covariance = paths.moments()[1]
    return float(
        np.minimum(np.linalg.eigvalsh(prior.whiten @ covariance @ prior.whiten.T), 1).sum() / max(prior.rank, 1)
    )


def _is_refuted(log: float, weighing: Weighing) -> bool:
    """The paths' own likelihood is noisy, but has no bias. Kernels can have one, as beside an edge."""
    size = effective_size(weighing.weights)
    return size > _UNEXPLORED and abs(log - weighing.log) > _REFUTED * np.hypot(size**-0.5, _ROUGHNESS)


def _leverage(prior: Frame, paths: Ensemble) -> float:
    """The variance that one path's share in the prior's moments gives a log likelihood. It grows with the surprise."""
    mean, covariance, _ = paths.moments()
    shift = prior.inward(mean[:, None])
    change = prior.whiten @ covariance @ prior.whiten.T + shift @ shift.T - np.eye(prior.rank)
    return float((shift**2).sum() + (change**2).sum() / 2)


def _normalised(logs: Array, weights: Array) -> tuple[float, Array]:
    """The log of the mean likelihood, and the weights times the likelihoods. They are NaN if all are zero."""
    top = logs.max()
    after = np.exp(logs - top)
    after *= weights
    after /= (total := after.sum())
    return float(top + np.log(total)), after


def _nearest(logs: Array, weights: Array, count: float) -> Array:
    """The weights of the paths with the highest likelihoods, and zero for the rest."""
    kept = np.argsort(np.where(weights > 0, -logs, np.inf), kind="stable")[: int(count) + 1]
    return np.bincount(kept, weights[kept], len(weights))


def _shift(paths: Ensemble, weighing: Weighing, points: Array, weights: Array) -> float:
    """How far the mean has moved, in the standard deviations of before, if it is to where there were no paths."""
    if weighing.sight.predicted or effective_size(weighing.weights) > _UNEXPLORED:
        return 0.0
    (mean, covariance, _), after = (
        paths.moments(),
        paths.region.moments(points, weights)[0],
    )
    after = paths.region.about(paths.points, paths.weights).wrapped(after[:, None])
    return float(np.linalg.norm(Frame.of(mean, covariance).inward(after)))
