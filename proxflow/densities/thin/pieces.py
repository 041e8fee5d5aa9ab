"""Cuts a law along the directions in which the whole flow bends, and carries the pieces on sigma points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.densities.comparison import tolerance_of
from proxflow.densities.fit.pieces import cut_in, unit_pieces
from proxflow.densities.method import Simulation
from proxflow.kernels.machine import Noise
from proxflow.laws.gaussians import Mixture, is_regular, square_root
from proxflow.laws.initial import GaussianStart
from proxflow.models.rules import Rules
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import PathError
from proxflow.paths.grid import Grid
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import most_components

_NUDGE, _CENTRES = 0.1, 4
"""In standard deviations, for second differences; and the number of places at which they are taken."""
_MOST_STATES = 24
_REACH = 3**0.5
"""Of a sigma point, in standard deviations."""
_PATHS, _FEWEST_PATHS = 3, 2**13
"""The most sigma points: for each path of the ensemble, and in any case."""
_BEND_SHARE, _STEP_SHARE = 1.0, 0.3
"""Of the tolerance: for the bend that a piece may keep, and for the error of its steps."""
_CHEAP = 16
"""Up to this share of the most, pieces cost so little that they are added for a far smaller bend too."""
_REFINEMENTS = 0.25, 8.0
"""The least and the most, of the plan's grid."""
_HOPELESS = 1e5
"""A bend that no number of pieces could follow."""


class _Bend(NamedTuple):
    """At one time, in standard deviations of the start."""

    bends: Array
    """Second derivatives of the flow, taken back by its first: a matrix for each state and place."""
    size: float
    miss: float
    """The error of the steps, taken back in the same way."""


class Pieces:
    """Made to serve at the output times with these indices. They have steps of their own, with no noise."""

    def __init__(
        self, simulation: Simulation, law: Mixture, outputs: Sequence[int], generator: np.random.Generator
    ) -> None:
        self._simulation, self._scenario = simulation, simulation.scenario
        system, self._grid = self._scenario.system, simulation.plan.grid
        self._paths: Ensemble | None = None
        if len(law) > most_components(self._scenario):
            return
        if system.is_linear:
            self._stepper = simulation.plan.stepper
        elif system.dimension <= _MOST_STATES:
            self._stepper = Stepper(
                replace(system, diffusion=[[] for _ in system.drift], negative_root=None, rules=Rules()),
                INTEGRATORS["rk4"],
                np.zeros(0),
            )
            try:
                law = self._cut(law, outputs, GaussianStart(law).sample(_CENTRES, generator).T)
            except (PathError, np.linalg.LinAlgError):
                return
        else:
            return
        steps = _REACH * np.swapaxes(square_root(law.covariances), 1, 2)
        points = law.means[:, None] + np.concatenate([0 * steps[:, :1], steps, -steps], axis=1)
        self._weights, self._paths = law.weights, self._launch(points, self._grid)

    def at(self, output: int) -> Mixture | None:
        """None once a piece has diverged, or is too thin for a covariance to hold."""
        if self._paths is None:
            return None
        try:
            self._advance(self._paths, output)
        except PathError:
            self._paths = None
            return None
        size = len(self._paths.points)
        centres, above, below = np.split(
            self._paths.points.T.reshape(len(self._weights), -1, size), [1, 1 + size], axis=1
        )
        means = centres[:, 0] + (above + below - 2 * centres).sum(axis=1) / (2 * _REACH**2)
        roots = (above - below) / (2 * _REACH)
        covariances = symmetric(np.swapaxes(roots, 1, 2) @ roots)
        return Mixture(self._weights, means, covariances) if is_regular(covariances) else None

    def _cut(self, law: Mixture, outputs: Sequence[int], centres: Array) -> Mixture:
        """It also settles the grid."""
        scenario, root = self._scenario, square_root(np.einsum("k,kij->ij", law.weights, law.covariances))
        found = list(self._bends(centres, root, outputs))
        found = [one for one in found if one.size < _HOPELESS] or found[:1]
        goal, sizes = tolerance_of(scenario), np.array([one.size for one in found])
        self._grid = self._grid.refined(
            np.clip((max(one.miss for one in found) / (_STEP_SHARE * goal)) ** 0.25, *_REFINEMENTS)
        )
        # The worst time sets the scale, and the others have their say in the directions.
        bends = np.concatenate([one.bends for one in found]) * (sizes.max() / (np.linalg.norm(sizes) + 1e-300))
        axes = np.linalg.eigh(np.einsum("ijk,ilk->jl", bends, bends))[1]
        most = min(most_components(scenario), max(_PATHS * scenario.ensemble, _FEWEST_PATHS) // (2 * len(root) + 1))
        counts = _share_out(((axes.T @ bends @ axes) ** 2).sum(axis=0), most // len(law), _BEND_SHARE * goal)
        for direction, count in zip(axes.T @ np.linalg.inv(root), counts.tolist(), strict=True):
            law = cut_in(law, direction, count)
        return law.select(law.weights > 1e-4 / len(law))

    def _bends(self, centres: Array, root: Array, outputs: Sequence[int]) -> Iterator[_Bend]:
        size, steps = len(root), _NUDGE * root.T
        corners = np.array([a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)])
        paths = self._launch(centres[:, None, None, None] + corners, self._grid)
        coarse, fine = (self._launch(centres, self._grid.refined(factor)) for factor in (1, 2))
        for output in outputs:
            for one in (paths, coarse, fine):
                self._advance(one, output)
            both, first, second, neither = paths.points.T.reshape(len(centres), 4, size, size, size).swapaxes(0, 1)
            slopes = np.einsum("cjji->cij", both - neither) / (4 * _NUDGE)
            differences = (both - first - second + neither).reshape(len(centres), -1, size).swapaxes(1, 2)
            seconds = differences / (2 * _NUDGE) ** 2
            bends = np.linalg.solve(slopes, seconds).reshape(-1, size, size) / np.sqrt(len(centres))
            misses = np.linalg.solve(slopes, (coarse.points - fine.points).T[:, :, None])
            yield _Bend(bends, float(np.linalg.norm(bends)), float(np.linalg.norm(misses, axis=1).mean()))

    def _advance(self, paths: Ensemble, output: int) -> None:
        paths.advance(int(paths.grid.index_of([self._scenario.request.times[output]])[0]))

    def _launch(self, points: Array, grid: Grid) -> Ensemble:
        columns = points.reshape(-1, points.shape[-1]).T
        weights = np.full(columns.shape[1], 1 / columns.shape[1])
        return Ensemble(self._stepper, grid, columns, weights, Noise(np.uint64(0), 0.0), self._simulation.run)


def _share_out(squares: Array, most: int, goal: float) -> Array:
    """Numbers of pieces for each axis, raised where that takes most off the bend for what it adds to their number."""

    def bend(counts: Array) -> float:
        variances = np.array([unit_pieces(count)[2] for count in counts.tolist()])
        return float(variances @ squares @ variances)

    counts = np.ones(len(squares), np.int64)
    while (now := bend(counts)) > (goal if counts.prod() > most / _CHEAP else goal / 20) ** 2:
        raised = (
            np.where(axis, 2 * (np.ceil(1.15 * counts) // 2) + 1, counts).astype(np.int64)
            for axis in np.eye(len(counts))
        )
        if not (options := [one for one in raised if one.prod() <= most]):
            break
        gains = [(now - bend(one)) / np.log(one.prod() / counts.prod()) for one in options]
        counts = options[int(np.argmax(gains))]
    return counts
