"""Fits a mixture to the ensemble at an output time: search, proximal update, control variate and error estimate."""

import sys
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit import proximal
from proxflow.densities.fit.candidates import Candidate, Candidates, Choice
from proxflow.densities.fit.control_variate import ControlVariate
from proxflow.densities.fit.error import MEAN_DEVIATION, PROBED_DIRECTIONS, grain_error, sampled_error, whole_span_error
from proxflow.densities.fit.lags import Lags
from proxflow.densities.fit.propagation import GaussianPropagator
from proxflow.densities.fit.sample import Sample
from proxflow.densities.fit.search import combine, natural_lag, search
from proxflow.densities.fit.snapshots import Snapshot
from proxflow.densities.fit.sums import Cloud
from proxflow.densities.fit.validation import Validation
from proxflow.densities.method import Density, Simulation
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.initial import ParticleStart
from proxflow.requests.scenario import Scenario

_MOST_WORK = 2**24
"""This bounds the components times d³, which is what a step of them costs."""
_FEWEST_COMPONENTS = 12
"""That is two cells in each half of each blended lag."""
_START_CELLS = 256
_MOST_FILLED = 3
"""The pieces of the initial law can fill every direction only up to so many."""
_PLAINLY_BEHIND = 4
"""Pieces whose score is behind by so many standard errors are not worth an error estimate."""
_SHORT_SPAN = 4
"""Up to this many natural lags, the initial law itself is tried over the whole span."""


class Fitter:
    """It serves all the output times of a simulation. The result has room for `most` Gaussians at each."""

    def __init__(self, simulation: Simulation, most: int) -> None:
        scenario, plan, self._paths, self._run = simulation
        self._scenario = scenario
        self._propagator = GaussianPropagator(self._paths.system, self._paths.values_at, plan.forcing)
        self._control = ControlVariate(scenario, plan, self._propagator)
        self._most = max(_FEWEST_COMPONENTS, min(most, _MOST_WORK // scenario.system.dimension**3))
        self._start = None if scenario.system.rules.alters else scenario.start.components(sys.maxsize)
        self._small_start = self._start if self._start and len(self._start) <= self._most else None

    def fit(self, sample: Sample, frame: Frame, behind: list[Snapshot], step_bias: float) -> Density | None:
        """Returns None if no mixture could be built."""
        lags = Lags(self._paths, sample, frame, behind, self._start is not None)
        validation = Validation(lags, _halves(self._scenario, sample, len(self._paths.weights)), self._run)
        candidates = Candidates(lags, validation, self._small_start, self._propagator, self._most, self._run)
        ranked = search(candidates)
        if ranked[0].score.value == -np.inf:
            return None
        error = float(np.hypot(sampled_error(ranked), step_bias))
        if whole := self._from_the_start(candidates, ranked[0], error):
            return whole
        prior = lags.components(combine(candidates, ranked), final=True)
        r, sweeps = proximal.strength(candidates, ranked[0], error, self._run)
        mixture, changes = proximal.proximal_update(prior, Cloud(lags[0].white, lags.weights), r, sweeps, self._run)
        mixture, noise = self._control.apply(mixture, lags[0].directions, frame, lags.time, lags.effective_size)
        if self._start and not self._small_start:
            error = float(np.hypot(error, grain_error(candidates, self._start, mixture)))
        # The share of the paths that survive has its own noise.
        noise = np.hypot(noise, MEAN_DEVIATION * np.sqrt(max(1 - sample.mass, 0) / sample.effective_size))
        notes = {"exponent": r, "iterations": len(changes), "residual": changes[-1], "density_source": "fitted"}
        return self._density(mixture, np.hypot(error, noise), candidates, ranked[0], notes)

    def with_known_mean(self, mixture: Mixture, sample: Sample, frame: Frame) -> Mixture:
        """Corrects one that was fitted in other coordinates."""
        white = frame.inward(mixture.means.T).T
        return self._control.with_known_mean(mixture, white, frame, self._paths.time, sample.effective_size)

    def _from_the_start(self, candidates: Candidates, best: Candidate, to_beat: float) -> Density | None:
        """Cuts up the initial law and propagates it over the whole span. That has no sampling noise, but some bias."""
        lags = candidates.lags
        whole = best
        if len(best.halves) > 1:
            if self._small_start is None or lags.elapsed > _SHORT_SPAN * natural_lag(lags):
                return None
            whole = candidates.attempt(Choice(len(lags) - 1, _START_CELLS, wide=lags.frame.rank <= _MOST_FILLED))
        if not candidates.validation.lead(best.score, whole.score) < _PLAINLY_BEHIND:
            return None
        error = whole_span_error(candidates, whole)
        # Among many curved directions all candidates miss the same shape, so their agreement is nothing to beat.
        if error < to_beat or (whole is best and len(lags[0].directions) > PROBED_DIRECTIONS):
            return self._density(whole.mixture, error, candidates, whole, {"density_source": "carried"})
        return None

    def _density(
        self, mixture: Mixture, error: float, candidates: Candidates, best: Candidate, notes: dict[str, Any]
    ) -> Density:
        lags = candidates.lags
        components = lags.components(mixture, final=True)
        points = self._paths.points[:, : self._scenario.particles]
        white = lags.frame.inward(lags.sample.region.wrapped(points) if lags.sample.region else points)
        logs = components.log_density(Cloud(white, np.ones(points.shape[1])))
        logs += np.linalg.slogdet(lags.frame.whiten)[1] + np.log(lags.sample.mass)
        notes = notes | {
            "lag": float(lags.durations[best.choice.level]),
            "cells": len(best.halves[0].mixture),
            "split_directions": lags.frame.rank if best.choice.wide else len(lags[best.choice.level].directions),
            "components": len(components.mixture),
            "candidates": len(candidates.tried),
        }
        law = components.mixture.mapped(lags.frame.colour, lags.frame.mean)
        error = float(np.hypot(error, components.left_out))
        return Density(logs, error, law, notes=notes, is_bounded=lags.is_confined, cuts=lags.tangents.of(law))


def _halves(scenario: Scenario, sample: Sample, count: int) -> list[Array]:
    """Takes alternate paths. The copies of a given particle alternate too, so that both halves hold every particle."""
    index = np.arange(count)
    rows = scenario.particles
    if isinstance(scenario.start, ParticleStart):
        index = index // rows + np.cumsum(scenario.start.weights > 0)[index % rows]
    return [np.flatnonzero((index[sample.chosen] % 2 == half) & (sample.weights > 0)) for half in (0, 1)]
