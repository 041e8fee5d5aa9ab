"""Fits a mixture to the ensemble at an output time: cells, kernels, choice, proximal update, error estimate."""

import sys
from typing import Any

import numpy as np

from proxflow.arrays import Array
from proxflow.budget import result_bytes
from proxflow.gaussians import Frame, Mixture
from proxflow.initial import ParticleStart
from proxflow.methods.base import Density
from proxflow.methods.mixture import proximal
from proxflow.methods.mixture.anchor import Anchor
from proxflow.methods.mixture.candidates import Candidate, Candidates, Choice
from proxflow.methods.mixture.carry import Carrier
from proxflow.methods.mixture.choice import combine, natural_lag, search
from proxflow.methods.mixture.error import PROBED_DIRECTIONS, carried_error, grain_error, sampled_error
from proxflow.methods.mixture.judges import Judges
from proxflow.methods.mixture.layers import Layers
from proxflow.methods.mixture.snapshots import Snapshot
from proxflow.methods.mixture.sums import Cloud, Kernels
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planner import Plan
from proxflow.problem import Problem
from proxflow.run import Run

_MOST_COMPONENTS = 4096
_MOST_BYTES = 64 * 2**20
_MOST_CARRIED = 2**24
"""Of kernels times d³, which is what a step of them costs."""
_SHORT_SPAN = 4
"""Up to this many natural lags, the initial law itself is tried over the whole span."""


def most_components(problem: Problem) -> int:
    """As many as the room left in the result allows at each time."""
    room = min(_MOST_BYTES, problem.limits.max_result_bytes - result_bytes(problem))
    each = 8 * (problem.system.dimension + 1) ** 2 * len(problem.request.times)
    return int(np.clip(room // each, 1, _MOST_COMPONENTS))


class Fitter:
    def __init__(self, problem: Problem, paths: Ensemble, plan: Plan, run: Run) -> None:
        self._problem, self._paths, self._plan, self._run = problem, paths, plan, run
        self._carrier, self._halves = Carrier(paths, plan.forcing), _halves(problem, paths.weights)
        self._anchor = Anchor(problem, plan, self._carrier)
        self._most = max(12, min(most_components(problem), _MOST_CARRIED // problem.system.dimension**3))

    def fit(self, frame: Frame, behind: list[Snapshot], step_bias: float) -> Density | None:
        """None if no mixture could be built."""
        layers = Layers(self._paths, frame, behind)
        judges = Judges(layers, self._halves, self._run)
        candidates = Candidates(layers, judges, self._problem.start, self._carrier, self._most, self._run)
        ranked = search(candidates)
        if ranked[0].verdict.score == -np.inf:
            return None
        error = float(np.hypot(sampled_error(ranked), 0.7 * step_bias))
        if carried := self._carried_whole(candidates, ranked[0], error):
            return carried
        prior = Kernels(combine(candidates, ranked))
        r, sweeps = proximal.strength(ranked[0], judges, self._run)
        cloud = Cloud(layers[0].white, self._paths.weights)
        mixture, scaling = proximal.proximal_update(prior, cloud, r, sweeps, self._run)
        mixture, noise = self._anchor.apply(mixture, layers[0].directions, frame, layers.time, layers.effective_size)
        if (start := self._problem.start.components(sys.maxsize)) and len(start) > self._most:
            error = float(np.hypot(error, grain_error(candidates, start, mixture)))
        notes = {"exponent": r, "iterations": scaling.iterations, "residual": scaling.residual}
        return self._density(mixture, np.hypot(error, noise), candidates, ranked[0], "fitted", notes)

    def _carried_whole(self, candidates: Candidates, best: Candidate, to_beat: float) -> Density | None:
        """The initial law, cut up and carried over the whole span. It has no sampling noise, but may have bias."""
        layers = candidates.layers
        whole = best
        if len(best.halves) > 1:
            if layers.elapsed > _SHORT_SPAN * natural_lag(layers) or not self._problem.start.components(self._most):
                return None
            whole = candidates.attempt(Choice(len(layers) - 1, 256, wide=layers.frame.rank <= 3))
        if not candidates.judges.lead(best.verdict, whole.verdict) < 4:
            return None
        error = carried_error(candidates, whole)
        # Among many curved directions all candidates miss the same shape, so their agreement is nothing to beat.
        if error < to_beat or (whole is best and len(layers[0].directions) > PROBED_DIRECTIONS):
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
        layers, choice, count = candidates.layers, best.choice, self._problem.particles
        kernels, frame = Kernels(mixture), layers.frame
        logs = (
            kernels.log_density(Cloud(layers[0].white[:, :count], np.ones(count))) + np.linalg.slogdet(frame.whiten)[1]
        )
        notes = notes | {
            "density_source": source,
            "lag": float(layers.lags[choice.level]),
            "cells": len(best.halves[0].mixture),
            "split_directions": frame.rank if choice.wide else len(layers[choice.level].directions),
            "components": len(kernels.mixture),
            "candidates": len(candidates.tried),
        }
        return Density(logs, float(error), kernels.mixture.mapped(frame.colour, frame.mean), notes=notes)


def _halves(problem: Problem, weights: Array) -> list[Array]:
    """Alternate paths. The copies of a given particle alternate too, so that both halves hold every particle."""
    index, rows = np.arange(len(weights)), problem.particles
    if isinstance(problem.start, ParticleStart):
        index = index // rows + np.cumsum(weights[:rows] > 0)[index % rows]
    return [np.flatnonzero((index % 2 == half) & (weights > 0)) for half in (0, 1)]
