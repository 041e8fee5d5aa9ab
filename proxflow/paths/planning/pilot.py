"""Measures the bias of a grid, by running a few paths on it and on a finer one with the same noise.

This is Richardson's estimate for the weak error (Talay and Tubaro, 1990). With order p and a grid m times as fine,

    bias ≈ (coarse − fine)/(1 − m⁻ᵖ).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.common.run import Run
from proxflow.kernels.jit import LANES
from proxflow.kernels.machine import Noise
from proxflow.laws.gaussians import cloud_moments
from proxflow.models.edges import rooted_states
from proxflow.paths.ensemble import Effort, Ensemble
from proxflow.paths.grid import Grid
from proxflow.paths.planning.bias import Bias, BiasMonitor
from proxflow.paths.seeds import new_key
from proxflow.paths.stepper import Stepper

_ROUGHNESS_STEPS = 2**15
"""`roughness` follows no more steps than this."""
_PLANNING_ENDS = 0.3
"""Progress nears this while planning."""
_TRIAL_SHARE = 0.1
"""Each trial takes this share of what is left, since their number is not known."""


@dataclass(frozen=True)
class Pilot:
    """A few paths, with the noise that all their runs share."""

    stepper: Stepper
    points: Array
    noise: Noise
    monitor: BiasMonitor
    run: Run
    most_rounds: float
    """The most substeps for each step of the grid."""
    peak: Array | float = 0.0
    """The largest size that each state had before `points`."""

    def compare(self, grid: Grid, times: Array, factor: int = 2) -> Bias:
        """How far the run on `grid` is from that on one `factor` times as fine."""
        coarse = self.start(grid, merged=factor)
        fine = self.start(grid.refined(factor), instants=9)
        fine.on_progress = self.run.towards(_PLANNING_ENDS, _TRIAL_SHARE)
        # Stiff modes forget their noise within a step, so exact steps can hardly share it. Only their events need to.
        exact = self.stepper.integrator.exact_noise
        size = len(self.stepper.system.states)
        noiseless = [self.start(one, scale=0) for one in (grid, grid.refined(factor)) if exact]
        found = []
        peak = self._peak()
        for stop in grid.index_of(times):
            coarse.advance(stop if not exact or self.stepper.rows > size else 0)
            fine.advance(factor * stop)
            other = coarse.state
            if exact:
                noiseless[0].advance(stop)
                noiseless[1].advance(factor * stop)
                other = np.vstack([fine.state[:size] + (noiseless[0].state - noiseless[1].state)[:size], other[size:]])
            found.append(self.monitor.compare(other, fine, peak))
        at_least, at_most, estimate, suspected, along, integrals = np.array([row for row, _ in found]).T
        return Bias(at_least, at_most, estimate, suspected, along, integrals, [name for _, name in found], fine)

    def measure(self, grid: Grid, times: Array, factor: int = 2) -> Bias:
        """The bias of `grid`. With order p, the finer one has factor^−p of it, which their gap does not show."""
        return self.compare(grid, times, factor).scaled(1 / (1 - float(factor) ** -self.stepper.order))

    def effort(self, grid: Grid) -> Effort:
        paths = replace(self, points=self.points[:, :LANES]).start(grid)
        paths.advance(grid.steps)
        return paths.effort

    def roughness(self, grid: Grid) -> float:
        """How much the drift changes over a step, beside the move. It shows a steep place that few paths meet."""
        paths = replace(self, points=self.points[:, :LANES]).start(grid)
        changes = []
        moves = []
        size, count = paths.points.shape
        while paths.index < min(grid.steps, _ROUGHNESS_STEPS):
            first = paths.index
            values = paths.values()
            points = paths.trace(min(grid.steps, first + 256), count).transpose(1, 0, 2)
            drifts = paths.system.coefficients(points.reshape(size, -1), values)[:size].reshape(points.shape)
            sizes = grid.step_at(np.arange(first, paths.index))[1][:, None]
            drifts[:, :, ~paths.tally.moving] = np.nan  # A path may have stopped on a pole.
            changes.append(np.nansum((np.diff(drifts, axis=1) * sizes) ** 2, axis=(1, 2)))
            moves.append((np.diff(points, axis=1) ** 2).sum(axis=(1, 2)))
        variances = paths.points.var(axis=1)
        units = np.where(variances > 0, variances, np.inf)
        return float(np.sqrt((changes / units).sum() / ((moves / units).sum() + 1e-300)))

    def following(self, paths: Ensemble) -> "Pilot":
        """A pilot that starts where some paths ended, with new noise."""
        key = new_key(np.random.default_rng(self.noise.key))
        return replace(self, points=paths.state.copy(), peak=self._peak(), noise=self.noise._replace(key=key))

    def start(self, grid: Grid, merged: int = 1, scale: float = 1.0, instants: int = 1) -> Ensemble:
        weights = np.full(self.points.shape[1], 1 / self.points.shape[1])
        noise = self.noise._replace(merged=int(merged), scale=float(scale))
        paths = Ensemble(self.stepper, grid, self.points, weights, noise, self.run, grid.instants(instants))
        paths.most_rounds = self.most_rounds
        return paths

    def _peak(self) -> Array:
        return np.maximum(self.peak, np.abs(self.points[: self.stepper.system.dimension]).mean(axis=1))


class Rates(NamedTuple):
    """How fast the equation changes a typical path, in 1/time."""

    drift: float
    noise: float
    """Without the states whose noise dies on an edge that is kept, beside which it is infinitely steep."""
    total: float


def typical_rates(paths: Ensemble) -> Rates:
    system = paths.system
    values = paths.values()
    moving = np.flatnonzero(paths.tally.moving)
    if not len(moving):
        return Rates(0.0, 0.0, 0.0)
    size = system.dimension
    points = paths.points[:, moving[:24]]
    nudges = np.maximum(
        0.01 * np.sqrt(cloud_moments(paths.points, np.ones(len(paths.weights)))[1].diagonal()),
        1e-7 * np.abs(points).max(axis=1) + 1e-300,
    )
    shifted = points[:, None] + (np.eye(size, size + 1, 1) * nudges[:, None])[:, :, None]
    found = system.coefficients(shifted.reshape(size, -1), values).reshape(-1, size + 1, points.shape[1])
    slopes = finite((found[:, 1:] - found[:, :1]) / nudges[:, None])
    drifts = np.abs(np.linalg.eigvals(slopes[:size].transpose(2, 0, 1))).max(axis=1)
    noises = slopes[np.arange(size, len(found)), system.varying_rows] ** 2
    rooted = rooted_states(paths.stepper.substepping.edges)
    rates = [
        drifts,
        noises[[row not in rooted for row in system.varying_rows]].sum(axis=0),
        drifts + noises.sum(axis=0),
    ]
    return Rates(*np.quantile(rates, 0.75, axis=1).tolist())
