"""Takes a Gaussian through a nonlinear function or equation by its 2d + 1 sigma points.

The transform is the second-order divided difference of Nørgaard, Poulsen and Ravn (2000). It has the unscented
transform's mean, and gives a square root with no negative weight. With f± = f(m ± √3·Lⱼ) for each column of the root,
the mean is f(m) + Σ(f₊ + f₋ − 2f(m))/6, and the slopes are (f₊ − f₋)/(2√3).
"""

from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import DivergedError, SolveError
from proxflow.expressions.assembler import Program
from proxflow.expressions.graph import JUMPS, UNIFORM, VARYING, walk
from proxflow.gaussians.square_root import Gaussians, Image, predict
from proxflow.kernels.sigma_points import REACH
from proxflow.kernels.unscented_flow import SMALL_CHANGE, STEP_ERROR
from proxflow.kernels.unscented_points import PROBES
from proxflow.laws.gaussians import square_root
from proxflow.models.rules import Rules
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing
from proxflow.paths.integrators import srk
from proxflow.paths.integrators.base import Step

_MOST_PAIRS = 100_000
"""Pairs of steps between two times. An equation that needs more is too stiff for an explicit method."""
_MOST_PAIRS_AT_JUMPS = 2000
"""Each step draws its points afresh, so one may meet a jump in the drift again and again."""


def sigma_points(law: Gaussians) -> Array:
    """A single Gaussian's points, as columns: the mean, the points on either side of it, and the probes."""
    return law.means.T + law.roots[0] @ standard_points(law.means.shape[1])


def image_of(values: Array, size: int) -> tuple[Image, Array]:
    """Takes a function's values at the sigma points. Also returns the residuals of its linear part at the probes."""
    offsets = values - values[:, :1]
    above = offsets[:, 1 : size + 1]
    below = offsets[:, size + 1 : 2 * size + 1]
    slopes = (above - below) / (2 * REACH)
    curvatures = (above + below) / (2 * REACH**2)
    shift = curvatures.sum(axis=1, keepdims=True)
    residuals = offsets[:, 2 * size + 1 :] - shift - slopes @ standard_points(size)[:, 2 * size + 1 :]
    return Image((values[:, :1] + shift).T, slopes[None], curvatures * np.sqrt(REACH**2 - 1)), residuals


def mahalanobis_size(law: Gaussians, columns: Array) -> float:
    """The root mean square of the columns' lengths, in a single Gaussian's own standard deviations."""
    root = law.roots[0]
    rounding = 1e-9 * np.abs(root).max(axis=1) + 1e-12 * np.abs(law.means[0]) + 1e-150
    return float(np.linalg.norm(np.linalg.solve(root + np.diag(rounding), columns)) / np.sqrt(columns.shape[1] or 1))


class _Pair(NamedTuple):
    """What came of two steps. The figures are in standard deviations."""

    law: Gaussians
    error: float
    by_drift: float = 0.0
    by_noise: float = 0.0
    """These two are the nonlinearities."""
    share: float = 0.0
    """The part of the covariance that their noise makes up, summed over its directions."""


class UnscentedFlow:
    """Solves m′ = E f and P′ = AP + PAᵀ + E ggᵀ (Särkkä, 2007), with new sigma points at every step.

    They move by Runge-Kutta steps, whose size follows their error by step doubling.
    The noise comes in by Simpson's rule.
    """

    def __init__(self, system: System, forcing: Forcing, run: Run) -> None:
        self.system = system
        self._forcing = forcing
        self._run = run
        graph = system.graph
        self.step = h = graph.symbol(UNIFORM)
        still = replace(system, diffusion=[[] for _ in system.states], rules=Rules())
        self.moved = srk.step(still, Step(graph.time, h, [], [], np.zeros(0))).states
        """The states after one Runge-Kutta step."""
        jumps = any(node.op in JUMPS for node in walk(system.drift, VARYING))
        self.steps = 0
        self._most = _MOST_PAIRS_AT_JUMPS if jumps else _MOST_PAIRS

    def predict(self, law: Gaussians, start: float, end: float) -> tuple[Gaussians, float]:
        """Also returns its nonlinearity: how far from a Gaussian the law may have gone, in standard deviations."""
        size = longest = min(end - start, self._forcing.longest_step(start, end))
        by_drift = by_noise = 0.0
        tries = 0
        for time, last in pairwise(self._forcing.edges(start, end).tolist()):
            time_left = last - time
            while time_left > 0:
                span = time_left / np.ceil(time_left / size * (1 - 1e-9))
                is_whole = span > 0.501 * (end - start)
                pair = self._pair(law, last - time_left, span, is_whole)
                is_small = pair.share + pair.by_drift + pair.by_noise <= SMALL_CHANGE
                if pair.error <= 2 * STEP_ERROR and (is_small or not is_whole):
                    law = pair.law
                    time_left -= span
                    by_drift += pair.by_drift
                    by_noise = np.hypot(by_noise, pair.by_noise)
                    self.steps += 2
                if is_whole:
                    size = longest = (end - start) / 2
                else:
                    growth = 0.9 * (STEP_ERROR / pair.error) ** 0.2 if pair.error > 0 else 4 * (pair.error == 0)
                    size = min(span * min(max(growth, 0.2), 4), longest)
                tries += 1
                self._check(tries, size / (end - start), last - time_left)
        return law, float(by_drift + by_noise)

    @cached_property
    def _move(self) -> Program:
        return Program(self.system.states, [self.step, *self.system.uniform], self.moved)

    @cached_property
    def _amplitudes(self) -> Program:
        return self.system.program(self.system.amplitudes)

    def _check(self, tries: int, share: float, time: float) -> None:
        self._run.report()
        if share < 1e-13:
            raise DivergedError(
                f"At t = {time:.6g} the equation jumps or is not finite at the sigma points. Use `particle`."
            )
        if tries > self._most + len(self._forcing.breaks):
            detail = (
                f"At t = {time:.6g} the equation is too stiff or jumps too often for the sigma points. Use `particle`."
            )
            raise SolveError(detail, "step_not_found")

    def _pair(self, law: Gaussians, time: float, span: float, is_whole: bool) -> _Pair:
        """Adds a sixth of the noise, and then takes each step with its part.

        A step is two of Runge and Kutta's. A pair that tries a whole interval has one in each, and may give up early.
        """
        size = law.means.shape[1]
        middle = time + span / 2
        noise = self._noise(sigma_points(law), time, middle)[0] * np.sqrt(span / 6)
        law = predict(law, Image(law.means, law.roots, noise))
        share = _share(law, noise) if is_whole else 0.0
        error = by_drift = by_noise = 0.0
        for start, weight in ((time, 4 / 6), (middle, 1 / 6)):
            if share > SMALL_CHANGE:
                break
            points = sigma_points(law)
            moved = self._moved(points, start, span / 2, middle, 1 if is_whole else 2)
            if start == time or not is_whole:
                doubled = points[:, : 2 * size + 1], start, span if is_whole else span / 2, middle
                halves = self._moved(*doubled, 2) if is_whole else moved[:, : 2 * size + 1]
                gaps = np.abs(halves - self._moved(*doubled, 1)).max(axis=1)
            if not np.isfinite(moved.sum() + gaps.sum()):
                return _Pair(law, np.nan)
            image, residuals = image_of(moved, size)
            noise, changes = self._noise(moved, start + span / 2, middle)
            noise = noise * np.sqrt(span * weight)
            law = predict(law, image._replace(noise=np.hstack([image.noise, noise])))
            if start == middle or not is_whole:
                scales = np.linalg.norm(law.roots[0], axis=1) + 1e-8 * np.abs(halves).max(axis=1) + 1e-300
                error = max(error, float((gaps / scales).max()) / 15)
            by_drift += mahalanobis_size(law, residuals)
            if changes is not None:
                by_noise = np.hypot(by_noise, mahalanobis_size(law, changes) * np.sqrt(span / 2 * self.system.noises))
            share += _share(law, noise) if is_whole else 0.0
        return _Pair(law, error, by_drift, by_noise, share) if law.is_finite() else _Pair(law, np.nan)

    def _moved(self, points: Array, time: float, span: float, middle: float, parts: int) -> Array:
        for part in range(parts):
            points = self._move(points, np.array([span / parts, time + part * span / parts, middle]))
        return points

    def _noise(self, points: Array, time: float, middle: float) -> tuple[Array, Array | None]:
        """A root of E ggᵀ, and the columns of g at the probes less those at the mean."""
        size = len(points)
        values = np.array([time, middle])
        if not self.system.noises:
            return np.zeros((size, 0)), None
        if self.system.has_additive_noise:
            return self._amplitudes(points[:, :1], values).reshape(size, -1), None
        found = self._amplitudes(points, values).reshape(size, -1, points.shape[1])
        weights = np.r_[1 - size / REACH**2, np.full(2 * size, 0.5 / REACH**2)]
        own = found[..., : len(weights)]
        covariance = np.nan_to_num((own * weights).reshape(size, -1) @ own.reshape(size, -1).T)
        return square_root(covariance), (found[..., len(weights) :] - found[..., :1]).reshape(size, -1)


def _share(law: Gaussians, noise: Array) -> float:
    return float(np.square(mahalanobis_size(law, noise)) * noise.shape[1])


@cache
def standard_points(size: int) -> Array:
    """The sigma points and the probes of a standard normal law. The probes come in opposite pairs."""
    probes = np.random.default_rng(0).standard_normal((size, PROBES // 2))
    return np.hstack([np.zeros((size, 1)), REACH * np.eye(size), -REACH * np.eye(size), probes, -probes])
