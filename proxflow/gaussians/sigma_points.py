"""Takes a Gaussian through a nonlinear function or equation by its 2d + 1 sigma points.

The transform is the second-order divided difference of Nørgaard, Poulsen and Ravn (2000). It has the unscented
transform's mean, and gives a square root with no negative weight.
"""

from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import DivergedError, SolveError
from proxflow.expressions.assembler import Program
from proxflow.expressions.graph import JUMPS, UNIFORM, VARYING, walk
from proxflow.gaussians.square_root import Gaussians, Image, predict
from proxflow.kernels.sigma_points import REACH
from proxflow.kernels.unscented import FEWEST_PAIRS, PROBES, STEP_ERROR
from proxflow.laws.gaussians import square_root
from proxflow.models.rules import Rules
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing
from proxflow.paths.integrators import srk
from proxflow.paths.integrators.base import Step

_MOST_PAIRS = 100_000
"""Of steps, between two times."""
_MOST_PAIRS_AT_JUMPS = 2000
"""Each step draws its points afresh, so one may meet a jump in the drift again and again."""


def sigma_points(law: Gaussians) -> Array:
    """Of a single Gaussian, as columns: the mean, the points on either side of it, and the probes."""
    return law.means.T + law.roots[0] @ standard_points(law.means.shape[1])


def image_of(values: Array, size: int) -> tuple[Image, Array]:
    """From a function's values at the sigma points. With what its linear part leaves over at the probes."""
    offsets = values - values[:, :1]
    above, below = offsets[:, 1 : size + 1], offsets[:, size + 1 : 2 * size + 1]
    slopes, bends = (above - below) / (2 * REACH), (above + below) / (2 * REACH**2)
    shift = bends.sum(axis=1, keepdims=True)
    left = offsets[:, 2 * size + 1 :] - shift - slopes @ standard_points(size)[:, 2 * size + 1 :]
    return Image((values[:, :1] + shift).T, slopes[None], bends * np.sqrt(REACH**2 - 1)), left


def in_spreads(law: Gaussians, columns: Array) -> float:
    """The root mean square of the columns' lengths, in a single Gaussian's own standard deviations."""
    root = law.roots[0]
    rounding = 1e-9 * np.abs(root).max(axis=1) + 1e-12 * np.abs(law.means[0]) + 1e-150
    return float(np.linalg.norm(np.linalg.solve(root + np.diag(rounding), columns)) / np.sqrt(columns.shape[1]))


class SigmaFlow:
    """Solves m′ = E f and P′ = AP + PAᵀ + E ggᵀ (Särkkä, 2007), with new sigma points at every step.

    They move by Runge-Kutta steps, whose size follows their error. The noise comes in by Simpson's rule.
    """

    def __init__(self, system: System, forcing: Forcing, run: Run) -> None:
        self.system, self._forcing, self._run = system, forcing, run
        graph, h = system.graph, system.graph.symbol(UNIFORM)
        still = replace(system, diffusion=[[] for _ in system.states], rules=Rules())
        whole, half = (srk.step(still, Step(graph.time, size, [], [], np.zeros(0))).states for size in (h, h / 2))
        halves = system.at(half, half, graph.time + h / 2)
        self.step, self.moved = h, [*halves, *whole]
        """The states after two half steps, and then after a whole one."""
        jumps = any(node.op in JUMPS for node in walk(system.drift, VARYING))
        self.steps, self._most = 0, _MOST_PAIRS_AT_JUMPS if jumps else _MOST_PAIRS

    def predict(self, law: Gaussians, start: float, end: float) -> tuple[Gaussians, float]:
        """With how far the true law may have departed from a Gaussian on the way, in standard deviations."""
        longest = min((end - start) / FEWEST_PAIRS, self._forcing.longest_step(start, end))
        size, departure, roughness, tries = longest, 0.0, 0.0, 0
        for time, last in pairwise(self._forcing.edges(start, end).tolist()):
            left = last - time
            while left > 0:
                pair = left / np.ceil(left / size * (1 - 1e-9))
                after, error, bent, rough = self._pair(law, last - left, pair)
                if error <= 2 * STEP_ERROR:
                    law, departure, roughness = after, departure + bent, np.hypot(roughness, rough)
                    left, self.steps = left - pair, self.steps + 2
                growth = 0.9 * (STEP_ERROR / error) ** 0.2 if error > 0 else 4 * (error == 0)
                size, tries = min(pair * min(max(growth, 0.2), 4), longest), tries + 1
                self._check(tries, size / (end - start), last - left)
        return law, float(departure + roughness)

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

    def _pair(self, law: Gaussians, time: float, span: float) -> tuple[Gaussians, float, float, float]:
        """After two steps. With their error, and the departures that the drift and the noise make."""
        size, middle = law.means.shape[1], time + span / 2
        noise, _ = self._noise(sigma_points(law), time, middle)
        law = predict(law, Image(law.means, law.roots, noise * np.sqrt(span / 6)))
        error = bent = rough = 0.0
        for start, share in ((time, 4 / 6), (middle, 1 / 6)):
            moved = self._move(sigma_points(law), np.array([span / 2, start, middle]))
            if not np.isfinite(moved).all():
                return law, np.nan, 0.0, 0.0
            image, left = image_of(moved[:size], size)
            noise, changes = self._noise(moved[:size], start + span / 2, middle)
            law = predict(law, image._replace(noise=np.hstack([image.noise, noise * np.sqrt(span * share)])))
            scales = np.linalg.norm(law.roots[0], axis=1) + 1e-8 * np.abs(moved[:size]).max(axis=1) + 1e-300
            error = max(error, float((np.abs(moved[:size] - moved[size:]).max(axis=1) / scales).max()) / 15)
            bent += in_spreads(law, left)
            if changes is not None:
                rough = np.hypot(rough, in_spreads(law, changes) * np.sqrt(span / 2 * self.system.noises))
        return law, error if law.is_finite() else np.nan, bent, rough

    def _noise(self, points: Array, time: float, middle: float) -> tuple[Array, Array | None]:
        """A root of E ggᵀ, and the columns of g at the probes less those at the mean."""
        size, values = len(points), np.array([time, middle])
        if not self.system.noises:
            return np.zeros((size, 0)), None
        if self.system.has_additive_noise:
            return self._amplitudes(points[:, :1], values).reshape(size, -1), None
        found = self._amplitudes(points, values).reshape(size, -1, points.shape[1])
        weights = np.r_[1 - size / REACH**2, np.full(2 * size, 0.5 / REACH**2)]
        own = found[..., : len(weights)]
        covariance = np.nan_to_num((own * weights).reshape(size, -1) @ own.reshape(size, -1).T)
        return square_root(covariance), (found[..., len(weights) :] - found[..., :1]).reshape(size, -1)


@cache
def standard_points(size: int) -> Array:
    probes = np.random.default_rng(0).standard_normal((size, PROBES // 2))
    return np.hstack([np.zeros((size, 1)), REACH * np.eye(size), -REACH * np.eye(size), probes, -probes])
