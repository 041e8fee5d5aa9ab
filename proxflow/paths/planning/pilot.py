"""Measures the bias of a grid, by running a few paths on it and on one twice as fine with the same noise."""

from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels.jit import LANES
from proxflow.kernels.stepping import Noise
from proxflow.laws.gaussians import cloud_moments
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.grid import Grid
from proxflow.paths.stepper import Stepper

_ROUGHNESS_STEPS = 2**15


@dataclass(frozen=True)
class Bias:
    """The worst bias of a mean or a covariance at each time, in units of the spread."""

    at_least: Array
    at_most: Array
    estimate: Array
    along_paths: Array
    """The mean error of a single path. It is what counts when there is no noise."""
    of_integrals: Array
    """The mean error of the quantities that are integrated along the paths."""
    last: Ensemble
    """The finer run."""


class Pilot:
    def __init__(self, stepper: Stepper, points: Array, noise: Noise, run: Run, whitens: bool = True) -> None:
        self.stepper, self.points, self.noise, self.run = stepper, points, noise, run
        self._whitens = whitens
        self.peak = np.abs(points[: stepper.system.dimension]).mean(axis=1)
        """The largest size that each state has had."""

    def measure(self, grid: Grid, times: Array) -> Bias:
        coarse, fine = self._start(grid, paired=True), self._start(grid.refined(2), watched=True)
        if exact_noise := self.stepper.integrator.exact_noise:
            # Stiff modes forget their noise within a step, so the two grids cannot share it, nor need to.
            coarse, still = self._start(grid, scale=0), self._start(grid.refined(2), scale=0)
        rows = []
        for stop in grid.index_of(times):
            coarse.advance(stop)
            fine.advance(2 * stop)
            if exact_noise:
                still.advance(2 * stop)
            rows.append(self._compare(coarse.state - (still if exact_noise else fine).state, fine))
        # With order p, the finer grid has 2^−p of the bias, which the difference does not show.
        at_least, at_most, estimate, along, integrals = np.array(rows).T / (1 - 2.0**-self.stepper.order)
        return Bias(at_least, at_most, estimate, along, integrals, fine)

    def roughness(self, grid: Grid) -> float:
        """How much the drift changes over a step, beside the move. It shows a steep place that few paths meet."""
        paths, changes, moves = self._start(grid), [], []
        size, count = paths.system.dimension, min(LANES, self.points.shape[1])
        while paths.index < min(grid.steps, _ROUGHNESS_STEPS):
            first, values = paths.index, paths.values()
            points = paths.trace(min(grid.steps, first + 256), count).transpose(1, 0, 2)
            drifts = paths.system.coefficients(points.reshape(size, -1), values)[:size].reshape(points.shape)
            sizes = grid.step_at(np.arange(first, paths.index))[1][:, None]
            changes.append(np.nansum((np.diff(drifts, axis=1) * sizes) ** 2, axis=(1, 2)))
            moves.append((np.diff(points, axis=1) ** 2).sum(axis=(1, 2)))
        variances = paths.points.var(axis=1)
        units = np.where(variances > 0, variances, np.inf)
        return float(np.sqrt((changes / units).sum() / ((moves / units).sum() + 1e-300)))

    def move_on(self, paths: Ensemble) -> None:
        """Starts from where some paths ended, with new noise."""
        self.points, self.peak = paths.state.copy(), np.maximum(self.peak, np.abs(paths.points).mean(axis=1))
        self.noise = self.noise._replace(key=np.random.default_rng(self.noise.key).integers(2**64, dtype=np.uint64))

    def _start(self, grid: Grid, paired: bool = False, scale: float = 1.0, watched: bool = False) -> Ensemble:
        weights = np.full(self.points.shape[1], 1 / self.points.shape[1])
        noise = self.noise._replace(paired=paired, scale=float(scale))
        return Ensemble(self.stepper, grid, self.points, weights, noise, self.run, grid.instants(8 * watched + 1))

    def _compare(self, gaps: Array, fine: Ensemble) -> list[float]:
        size, count = fine.points.shape
        mean, covariance = cloud_moments(fine.points, fine.weights)
        whiten = self._yardstick(mean, covariance, fine)
        centred, moved = whiten @ (fine.points - mean[:, None]), whiten @ gaps[:size]
        other = centred + moved - moved.mean(axis=1, keepdims=True)
        shifts = np.r_[moved.mean(axis=1), (other @ other.T - centred @ centred.T).ravel() / count]
        a, b, both = other**2, centred**2, other * centred
        squares = np.r_[(moved**2).mean(axis=1), (a @ a.T + b @ b.T - 2 * both @ both.T).ravel() / count]
        errors, shifts = np.sqrt(np.maximum(squares - shifts**2, 0) / count), np.abs(shifts)
        # A few steps can get both moments right and the shape wrong. A skew costs the density a third as much.
        skews = 0.3 * (a * other - b * centred)
        skewed = np.abs(skews.mean(axis=1)) - 3 * skews.std(axis=1) / np.sqrt(count)
        found = [
            np.max(np.r_[shifts - 3 * errors, skewed], initial=0),
            np.max(shifts + 2 * errors),
            np.max(np.r_[shifts - errors, skewed], initial=0),
            np.abs(moved).mean(axis=1).max(),
            np.abs(gaps[size : len(fine.system.states)]).sum(axis=0).mean(),
        ]
        return list(np.nan_to_num(found, nan=1e100, posinf=1e100))

    def _yardstick(self, mean: Array, covariance: Array, fine: Ensemble) -> Array:
        """Whitens the cloud, so that thin directions count. A state with no spread is held to its size."""
        spread = np.sqrt(np.diag(covariance))
        peak = np.max([self.peak, np.abs(mean) + spread, *np.abs(fine.history().mean)], axis=0)
        # A state that passes through zero is judged against a share of its peak.
        size = np.maximum(np.abs(mean), (1e-5 if self.stepper.order > 2 else 1e-2) * peak)
        scale = np.where(spread > 1e-12 * peak, spread, np.where(size > 0, size, 1))
        if not self._whitens:
            return np.diag(1 / scale)
        unit = covariance / scale / scale[:, None]
        np.fill_diagonal(unit, 1)
        values, vectors = np.linalg.eigh(unit)
        return vectors / np.sqrt(np.where(values > 1e-9, np.maximum(values, 1e-6), 1)) @ vectors.T / scale


def fastest_rate(paths: Ensemble) -> float:
    """How fast the equation changes a typical path, by its drift or by its noise, in 1/time."""
    system, values = paths.system, paths.values()
    size, points = system.dimension, paths.points[:, :24]
    nudges = np.maximum(0.01 * paths.points.std(axis=1), 1e-7 * np.abs(points).max(axis=1) + 1e-300)
    shifted = points[:, None] + np.c_[np.zeros(size), np.diag(nudges)][:, :, None]
    found = system.coefficients(shifted.reshape(size, -1), values).reshape(-1, size + 1, points.shape[1])
    slopes = np.nan_to_num((found[:, 1:] - found[:, :1]) / nudges[:, None], posinf=0, neginf=0)
    rates = np.abs(np.linalg.eigvals(slopes[:size].transpose(2, 0, 1))).max(axis=1)
    rates += (slopes[np.arange(size, len(found)), system.varying_rows] ** 2).sum(axis=0)
    return float(np.quantile(rates, 0.75))
