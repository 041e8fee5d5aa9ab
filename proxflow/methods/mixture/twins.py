"""Judges whether an equation is as good as linear, by running paths beside their linearised twins.

A twin is the path without noise, plus the response to a small share of the same noise, scaled back up.
"""

import numpy as np

from proxflow.arrays import Array
from proxflow.gaussians import Frame, cloud_moments
from proxflow.paths.ensemble import Ensemble, PathError
from proxflow.paths.planner import Plan
from proxflow.paths.seeds import Stream, randomness
from proxflow.problem import Problem
from proxflow.run import Run

_SHARE = 1e-3
_HOPELESS = 0.1


class Twins:
    def __init__(self, problem: Problem, plan: Plan, run: Run) -> None:
        generator, noise = randomness(problem, Stream.TWINS)
        count = 256 if problem.system.dimension < 32 else 1024
        self._mean, self._start = problem.start.moments()[0][:, None], problem.request.start_time
        offsets = problem.start.sample(count, generator) - self._mean

        def scaled(share: float, count: int, instants: Array | None = None) -> Ensemble:
            points, weights = self._mean + share * offsets[:, :count], np.full(count, 1 / count)
            return Ensemble(plan.stepper, plan.grid, points, weights, noise._replace(scale=share), run, instants)

        instants = plan.grid.instants(max(64, 2**16 // problem.system.dimension**2))
        self._runs = [scaled(0.0, 1, instants), *(scaled(share, count) for share in (1.0, _SHARE, -_SHARE))]
        self._hopeless = False

    def gap(self, stop: int) -> float:
        """The mean distance between the paths and their twins after `stop` steps, in standard deviations."""
        if self._hopeless:
            return np.inf
        try:
            for paths in self._runs:
                paths.advance(stop)
        except PathError:
            self._hopeless = True
            return np.inf
        centre, real, above, below = (paths.points for paths in self._runs)
        twins = centre + (above - below) / (2 * _SHARE)
        frame = Frame.of(*cloud_moments(twins, self._runs[1].weights))
        gap = np.linalg.norm(frame.whiten @ (real - twins), axis=0).mean() if frame.rank == len(real) else np.inf
        self._hopeless = not gap < _HOPELESS
        return float(gap)

    def centre(self, times: Array) -> Array:
        """The path without noise, at times that it has passed."""
        paths = self._runs[0]
        passed = paths.history()
        known, points = (
            np.r_[self._start, passed.times, paths.time],
            np.hstack([self._mean, passed.mean.T, paths.points]),
        )
        return np.array([np.interp(times, known, row) for row in points])
