"""Splits a law into Gaussians along the directions in which the whole flow bends, and moves their sigma points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.densities.comparison import tolerance_of
from proxflow.densities.fit.pieces import cut_in, share_out
from proxflow.densities.method import Simulation
from proxflow.densities.thin.flows import Flows
from proxflow.kernels.sigma_points import REACH
from proxflow.laws.gaussians import Mixture, is_regular, square_root
from proxflow.laws.initial import GaussianStart
from proxflow.models.rules import Rules
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import PathError
from proxflow.paths.grid import Grid
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import most_components

_NUDGE = 0.1
_CENTRES = 4
"""Second differences span that many standard deviations, and are taken at this many places."""
_MOST_STATES = 24
"""The differences take 4d² paths at each place."""
_POINTS_PER_PATH = 3
_POINTS_ANYWAY = 2**13
"""The sigma points may cost a few times what the ensemble does."""
_STEP_SHARE = 0.3
"""The steps may have this share of the tolerance as their error. On the plan's own grid an orbit loses 0.1."""
_REFINEMENTS = 0.25, 8.0
"""The plan's grid is refined by a factor between these."""
_HOPELESS = 1e5
"""No number of pieces could follow such a bend."""


class _Bend(NamedTuple):
    """The flow's curvature at one time, in standard deviations of the start."""

    bends: Array
    """Second derivatives of the flow, taken back by its first: a matrix for each state and place."""
    size: float
    miss: float
    """The error of the steps, taken back in the same way."""


class Pieces:
    """They serve from the output with index `first`, and take steps of their own, with no noise."""

    def __init__(self, simulation: Simulation, law: Mixture, flows: Flows, first: int) -> None:
        self._simulation = simulation
        self._scenario, plan, _, _ = simulation
        self._stepper = plan.stepper
        self._grid = plan.grid
        self._paths: Ensemble | None = None
        system = self._scenario.system
        if len(law) > most_components(self._scenario) or (system.dimension > _MOST_STATES and not system.is_linear):
            return
        if not system.is_linear:
            quiet = replace(system, diffusion=[[] for _ in system.drift], negative_root=None, rules=Rules())
            self._stepper = Stepper(quiet, INTEGRATORS["rk4"], np.zeros(0))
            try:
                law = self._cut(law, flows.checks_from(first), GaussianStart(law).sample(_CENTRES, flows.generator).T)
            except (PathError, np.linalg.LinAlgError):
                return
        steps = REACH * np.swapaxes(square_root(law.covariances), 1, 2)
        points = law.means[:, None] + np.concatenate([0 * steps[:, :1], steps, -steps], axis=1)
        self._weights = law.weights
        self._paths = self._launch(points, self._grid)

    def at(self, output: int) -> Mixture | None:
        """Returns None once a piece has diverged, or is too thin for a covariance to hold."""
        if self._paths is None:
            return None
        try:
            self._advance(self._paths, output)
        except PathError:
            self._paths = None
            return None
        size = len(self._paths.points)
        points = self._paths.points.T.reshape(len(self._weights), -1, size)
        centres, above, below = np.split(points, [1, 1 + size], axis=1)
        means = centres[:, 0] + (above + below - 2 * centres).sum(axis=1) / (2 * REACH**2)
        roots = (above - below) / (2 * REACH)
        covariances = symmetric(np.swapaxes(roots, 1, 2) @ roots)
        return Mixture(self._weights, means, covariances) if is_regular(covariances) else None

    def _cut(self, law: Mixture, outputs: Sequence[int], centres: Array) -> Mixture:
        """It also settles the grid."""
        scenario = self._scenario
        root = square_root(np.einsum("k,kij->ij", law.weights, law.covariances))
        found = list(self._bends(centres, root, outputs))
        found = [one for one in found if one.size < _HOPELESS] or found[:1]
        goal = tolerance_of(scenario)
        sizes = np.array([one.size for one in found])
        excess = max(one.miss for one in found) / (_STEP_SHARE * goal)
        self._grid = self._grid.refined(np.clip(excess**0.25, *_REFINEMENTS))
        # The worst time sets the scale, and the others have their say in the directions.
        bends = np.concatenate([one.bends for one in found]) * (sizes.max() / (np.linalg.norm(sizes) + 1e-300))
        axes = np.linalg.eigh(np.einsum("ijk,ilk->jl", bends, bends))[1]
        most = min(
            most_components(scenario), max(_POINTS_PER_PATH * scenario.ensemble, _POINTS_ANYWAY) // (2 * len(root) + 1)
        )
        counts = share_out(((axes.T @ bends @ axes) ** 2).sum(axis=0), most // len(law), goal)
        for direction, count in zip(axes.T @ np.linalg.inv(root), counts.tolist(), strict=True):
            law = cut_in(law, direction, count)
        return law.select(law.weights > 1e-4 / len(law))

    def _bends(self, centres: Array, root: Array, outputs: Sequence[int]) -> Iterator[_Bend]:
        size = len(root)
        steps = _NUDGE * root.T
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
        return self._simulation.launch(points.reshape(-1, points.shape[-1]).T, grid=grid, stepper=self._stepper)
