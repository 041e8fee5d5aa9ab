"""Components: carries Gaussians through the equation, by m′ = E f and P′ = AP + PAᵀ + E ggᵀ.

Each step moves sigma points by the midpoint rule and reads m and F P Fᵀ from them, so P stays positive.
The noise of a step is added half before it and half after.
"""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.mirrored import mirrored
from proxflow.expressions.assembler import Program
from proxflow.expressions.graph import UNIFORM
from proxflow.kernels import sigma_points
from proxflow.laws.gaussians import Mixture
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.integrators.base import moved


class Carrier:
    def __init__(self, system: System, values_at: Callable[[float], Array], forcing: Forcing) -> None:
        """`values_at` gives the system's uniform symbols at a time."""
        self._values_at, self._forcing = values_at, forcing
        system, graph = mirrored(system), system.graph
        x, h = system.states, graph.symbol(UNIFORM)
        ends = moved(x, system.at(system.drift, moved(x, system.drift, h / 2), graph.time + h / 2), h)
        noisy = [{k: g for k, g in enumerate(row) if not g.is_number(0)} for row in system.diffusion]
        variances = {
            (i, j): graph.total(g * noisy[j][k] for k, g in noisy[i].items() if k in noisy[j])
            for i in range(len(x))
            for j in range(i + 1)
            if not noisy[i].keys().isdisjoint(noisy[j])
        }
        self._entries = tuple(np.array(list(variances), np.int64).reshape(-1, 2).T)
        self._additive = system.has_additive_noise
        self._move = Program(x, [h, *system.uniform], ends)
        self._noise = system.program(list(variances.values()))

    def carry(self, cells: Mixture, start: float, end: float, step: float, leading: Array | None = None) -> Mixture:
        """The cells at `start` as kernels at `end`. One that leaves the drift's domain is no longer finite.

        A single cell can have its first sigma points lie along `leading`, rows of linear functions. Curvature
        in those then stays out of the directions that are independent of them.
        """
        edges = self._forcing.edges(start, end)
        grid = Grid.of_counts(edges, np.diff(edges) / step * (1 - 1e-9))
        means, covariances = cells.means.T.copy(), cells.covariances.transpose(1, 2, 0).copy()
        size, count = means.shape
        points = np.empty((size, 2 * size + 1, count))
        sigma_points.spread(means, covariances, points)
        for time, h in zip(*grid.step_at(np.arange(grid.steps)), strict=True):
            middle = self._values_at(time + h / 2)
            added = self._variance(points, middle) * (h / 2)
            covariances[self._entries] += added
            sigma_points.spread(means, covariances, points)
            if leading is not None:
                _align(points[:, :, 0], leading)
            points = self._move(points.reshape(size, -1), np.concatenate([(h, time), middle[1:]])).reshape(points.shape)
            means = sigma_points.average(points)
            sigma_points.linear_covariance(points, covariances)
            covariances[self._entries] += added if self._additive else self._variance(points, middle) * (h / 2)
        lower = np.tril(covariances.transpose(2, 0, 1))
        return Mixture(cells.weights, means.T, lower + np.swapaxes(np.tril(lower, -1), 1, 2))

    def _variance(self, points: Array, values: Array) -> Array:
        """The entries of E ggᵀ."""
        if self._additive:
            return self._noise(points[:, 0, :1], values)
        found = self._noise(points.reshape(len(points), -1), values)
        return sigma_points.average(found.reshape(-1, *points.shape[1:]))


def _align(points: Array, leading: Array) -> None:
    centre, size = points[:, :1], len(points)
    columns = points[:, 1 : 1 + size] - centre
    turned = columns @ np.linalg.qr((leading @ columns).T, "complete")[0]
    points[:, 1 : 1 + size], points[:, 1 + size :] = centre + turned, centre - turned
