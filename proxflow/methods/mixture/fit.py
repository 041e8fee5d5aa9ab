"""Fits a mixture to the ensemble at each output time: cells, kernels, choice, proximal update, error."""

import numpy as np

from proxflow.arrays import Array
from proxflow.budget import result_bytes
from proxflow.gaussians import Frame, blend
from proxflow.initial import ParticleStart
from proxflow.methods.base import Density
from proxflow.methods.mixture.candidates import Output
from proxflow.methods.mixture.carry import Carrier
from proxflow.methods.mixture.choice import search, shares
from proxflow.methods.mixture.error import estimate_error
from proxflow.methods.mixture.proximal import proximal_update
from proxflow.methods.mixture.snapshots import Snapshot
from proxflow.methods.mixture.sums import Cloud, Kernels
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planner import Plan
from proxflow.problem import Problem
from proxflow.run import Run

_MOST_COMPONENTS = 4096
_MOST_BYTES = 64 * 2**20
R, SW = 0.7, 3


def most_components(problem: Problem) -> int:
    """As many as the room left in the result allows at each time."""
    room = min(_MOST_BYTES, problem.limits.max_result_bytes - result_bytes(problem))
    each = 8 * (problem.system.dimension + 1) ** 2 * len(problem.request.times)
    return int(np.clip(room // each, 12, _MOST_COMPONENTS))


class Fitter:
    def __init__(self, problem: Problem, paths: Ensemble, plan: Plan, run: Run) -> None:
        self._problem, self._paths, self._run = problem, paths, run
        self._carrier, self._halves = Carrier(paths, plan.forcing), _halves(problem, paths.weights)

    def fit(self, frame: Frame, behind: list[Snapshot]) -> Density:
        problem, paths = self._problem, self._paths
        output = Output(
            paths,
            frame,
            behind,
            self._halves,
            problem.start,
            self._carrier,
            most_components(problem),
            self._run,
        )
        ranked = search(output)
        weights = shares(output, ranked)
        prior = Kernels(blend(weights, [candidate.mixture for candidate in ranked[: len(weights)]]))
        cloud = Cloud(output.white, paths.weights)
        mixture, scaling = proximal_update(prior, cloud, R, SW, self._run)
        logs = Kernels(mixture).log_density(cloud, problem.particles) + np.linalg.slogdet(frame.whiten)[1]
        best = ranked[0].choice
        notes = {
            "density_source": "fitted",
            "lag": float(output.lags[best.level]),
            "cells": len(ranked[0].halves[0]),
            "split_directions": frame.rank if best.wide else len(output.layer(best.level).directions),
            "components": len(mixture),
            "candidates": len(ranked),
            "iterations": scaling.iterations,
            "residual": scaling.residual,
        }
        self.debug = output, ranked, weights
        return Density(logs, estimate_error(ranked), mixture.mapped(frame.colour, frame.mean), notes=notes)


def _halves(problem: Problem, weights: Array) -> list[Array]:
    """Alternate paths. The copies of a given particle alternate too, so that both halves hold every particle."""
    index = np.arange(len(weights))
    if isinstance(problem.start, ParticleStart):
        index = (
            index // problem.particles
            + (np.cumsum(weights[: problem.particles] > 0))[index % problem.particles]
        )
    return [np.flatnonzero((index % 2 == half) & (weights > 0)) for half in (0, 1)]
