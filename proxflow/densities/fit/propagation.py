"""Propagates Gaussians by the moment equations m′ = E f and P′ = AP + PAᵀ + E ggᵀ.

This is the Gaussian assumed density approximation (Särkkä and Solin, Applied Stochastic Differential Equations, 2019).
Each step moves sigma points by the midpoint rule and reads m and F P Fᵀ from them, so P stays positive.
The noise of a step is added half before it and half after.
"""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.expressions.graph import UNIFORM
from proxflow.kernels import sigma_points
from proxflow.laws.gaussians import Mixture
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.integrators.base import moved


class GaussianPropagator:
    """It ignores walls and events. The images of the Gaussians stand for those afterwards."""

    def __init__(self, system: System, values_at: Callable[[Array], Array], forcing: Forcing) -> None:
        """`values_at` gives the system's uniform symbols, with a column for each of some times."""
        self._values_at = values_at
        self._forcing = forcing
        graph = system.graph
        x = system.states
        h = graph.symbol(UNIFORM)
        ends = moved(x, system.at(system.drift, moved(x, system.drift, h / 2), graph.time + h / 2), h)
        noisy = [{k: g for k, g in enumerate(row) if not g.is_number(0)} for row in system.diffusion]
        variances = {
            (i, j): graph.total(g * noisy[j][k] for k, g in noisy[i].items() if k in noisy[j])
            for i in range(len(x))
            for j in range(i + 1)
            if not noisy[i].keys().isdisjoint(noisy[j])
        }
        self._entries = np.array(list(variances), np.int64).reshape(-1, 2)
        self._additive = system.has_additive_noise
        self._move = Program(x, [h, *system.uniform], ends)
        self._noise = system.program(list(variances.values()))

    def propagate(self, cells: Mixture, start: float, end: float, step: float, leading: Array | None = None) -> Mixture:
        """Takes the cells from `start` to `end`. One that leaves the drift's domain is no longer finite.

        A single cell can have its first sigma points lie along `leading`, rows of linear functions. Curvature
        in those then stays out of the directions that are independent of them.
        """
        edges = self._forcing.edges(start, end)
        grid = Grid.of_counts(edges, (edges[1:] - edges[:-1]) / step * (1 - 1e-9))
        times, sizes = grid.step_at(np.arange(grid.steps))
        middles = self._values_at(times + sizes / 2)
        move = self._move.routine(np.vstack([sizes, times, middles[1:]]))
        noise = self._noise.routine(middles)
        law = cells.means.T.copy(), cells.covariances.transpose(1, 2, 0).copy()
        rows = np.empty((0, cells.means.shape[1])) if leading is None else np.array(leading, order="C")
        means = sigma_points.propagate(move, noise, self._entries, self._additive, sizes, rows, law)
        return Mixture(cells.weights, means.T, law[1].transpose(2, 0, 1))
