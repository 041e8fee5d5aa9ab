"""Fits a mixture to the ensemble at an output time: cells, kernels, search, proximal update, error estimate."""

import sys
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit import proximal
from proxflow.densities.fit.candidates import Candidate, Candidates, Choice
from proxflow.densities.fit.carry import Carrier
from proxflow.densities.fit.control_variate import ControlVariate
from proxflow.densities.fit.error import MEAN_DEVIATION, PROBED_DIRECTIONS, carried_error, grain_error, sampled_error
from proxflow.densities.fit.lags import Lags
from proxflow.densities.fit.sample import Sample
from proxflow.densities.fit.search import combine, natural_lag, search
from proxflow.densities.fit.snapshots import Snapshot
from proxflow.densities.fit.sums import Cloud
from proxflow.densities.fit.validation import Validation
from proxflow.densities.method import Density
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.initial import ParticleStart
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.plan import Plan
from proxflow.requests.scenario import Scenario

_MOST_CARRIED = 2**24
"""Of kernels times d³, which is what a step of them costs."""
_FEWEST_COMPONENTS = 12
"""Two cells in each half of each blended lag."""
_WHOLE_CELLS, _WHOLE_DIRECTIONS = 256, 3
"""For the initial law. They can fill every direction only where there are few."""
_PLAINLY_BEHIND = 4
"""In standard errors of the score."""
_SHORT_SPAN = 4
"""Up to this many natural lags, the initial law itself is tried over the whole span."""


class Fitter:
    def __init__(self, scenario: Scenario, plan: Plan, paths: Ensemble, run: Run, most: int) -> None:
        """`most` is the number of Gaussians that the result has room for."""
        self._scenario, self._paths, self._run = scenario, paths, run
        self._carrier = Carrier(paths.system, paths.values_at, plan.forcing)
        self._control = ControlVariate(scenario, plan, self._carrier)
        self._most = max(_FEWEST_COMPONENTS, min(most, _MOST_CARRIED // scenario.system.dimension**3))
        self._start = None if scenario.system.rules.alters else scenario.start.components(sys.maxsize)
        self._carriable = self._start if self._start and len(self._start) <= self._most else None

    def fit(self, sample: Sample, frame: Frame, behind: list[Snapshot], step_bias: float) -> Density | None:
        """None if no mixture could be built."""
        lags = Lags(self._paths, sample, frame, behind, self._start is not None)
        validation = Validation(lags, _halves(self._scenario, sample, len(self._paths.weights)), self._run)
        candidates = Candidates(lags, validation, self._carriable, self._carrier, self._most, self._run)
        ranked = search(candidates)
        if ranked[0].score.value == -np.inf:
            return None
        error = float(np.hypot(sampled_error(ranked), step_bias))
        if carried := self._carried_whole(candidates, ranked[0], error):
            return carried
        prior = lags.components(combine(candidates, ranked), final=True)
        r, sweeps = proximal.strength(ranked[0], validation, self._run)
        cloud = Cloud(lags[0].white, lags.weights)
        mixture, scaling = proximal.proximal_update(prior, cloud, r, sweeps, self._run)
        mixture, noise = self._control.apply(mixture, lags[0].directions, frame, lags.time, lags.effective_size)
        if self._start and not self._carriable:
            error = float(np.hypot(error, grain_error(candidates, self._start, mixture)))
        # The share of the paths that survive has its own noise.
        noise = np.hypot(noise, MEAN_DEVIATION * np.sqrt(max(1 - sample.mass, 0) / sample.effective_size))
        notes = {"exponent": r, "iterations": scaling.iterations, "residual": scaling.residual}
        return self._density(mixture, np.hypot(error, noise), candidates, ranked[0], "fitted", notes)

    def with_known_mean(self, mixture: Mixture, sample: Sample, frame: Frame) -> Mixture:
        """For one that was fitted in other coordinates."""
        white = frame.inward(mixture.means.T).T
        return self._control.with_known_mean(mixture, white, frame, self._paths.time, sample.effective_size)

    def _carried_whole(self, candidates: Candidates, best: Candidate, to_beat: float) -> Density | None:
        """The initial law, cut up and carried over the whole span. It has no sampling noise, but may have bias."""
        lags = candidates.lags
        whole = best
        if len(best.halves) > 1:
            if self._carriable is None or lags.elapsed > _SHORT_SPAN * natural_lag(lags):
                return None
            whole = candidates.attempt(Choice(len(lags) - 1, _WHOLE_CELLS, wide=lags.frame.rank <= _WHOLE_DIRECTIONS))
        if not candidates.validation.lead(best.score, whole.score) < _PLAINLY_BEHIND:
            return None
        error = carried_error(candidates, whole)
        # Among many curved directions all candidates miss the same shape, so their agreement is nothing to beat.
        if error < to_beat or (whole is best and len(lags[0].directions) > PROBED_DIRECTIONS):
            return self._density(whole.mixture, error, candidates, whole, "carried", {})
        return None

    def _density(
        self,
        mixture: Mixture,
        error: float,
        candidates: Candidates,
        best: Candidate,
        source: str,
        notes: dict[str, Any],
    ) -> Density:
        lags, choice, count = candidates.lags, best.choice, self._scenario.particles
        kernels, frame, region = lags.components(mixture, final=True), lags.frame, lags.sample.region
        points = self._paths.points[:, :count]
        logs = kernels.log_density(Cloud(frame.inward(region.wrapped(points) if region else points), np.ones(count)))
        logs += np.linalg.slogdet(frame.whiten)[1] + np.log(lags.sample.mass)
        notes = notes | {
            "density_source": source,
            "lag": float(lags.durations[choice.level]),
            "cells": len(best.halves[0].mixture),
            "split_directions": frame.rank if choice.wide else len(lags[choice.level].directions),
            "components": len(kernels.mixture),
            "candidates": len(candidates.tried),
        }
        law = kernels.mixture.mapped(frame.colour, frame.mean)
        return Density(
            logs,
            float(np.hypot(error, kernels.left_out)),
            law,
            notes=notes,
            is_bounded=lags.is_confined,
            cuts=lags.tangents.of(law),
        )


def _halves(scenario: Scenario, sample: Sample, count: int) -> list[Array]:
    """Alternate paths. The copies of a given particle alternate too, so that both halves hold every particle."""
    index, rows = np.arange(count), scenario.particles
    if isinstance(scenario.start, ParticleStart):
        index = index // rows + np.cumsum(scenario.start.weights > 0)[index % rows]
    return [np.flatnonzero((index[sample.chosen] % 2 == half) & (sample.weights > 0)) for half in (0, 1)]
