"""Readings with no error, h(x) = y, for weighted paths.

Where paths can take the very value, as for a count, those that do are kept. Otherwise the constraint is relaxed to a
Gaussian error that is tiny beside all that the paths show, which a `Bridge` can reach. Each path is then projected onto
the constraint.
"""

from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array, finite, spread_over
from proxflow.errors import SolveError
from proxflow.laws.gaussians import Frame
from proxflow.paths.particles import Particles
from proxflow.requests.scenario import Scenario
from proxflow.sequential.readings import GaussianReading

_PROBES = 2048
_RELAXATION = 1e-3
"""The error, as a share of the value's spread given the states that it does not use. The bias is its square."""
_LEAST_LEFT = 1e-3
"""That spread counts as at least this share of the value's whole spread, where the other states determine it."""
_NEAREST = 0.02
"""The share of the paths, nearest to the value, whose range is the scale of a skewed law there."""
_ROUNDINGS = 10
"""The least error, in units of the value's rounding."""
_UNEVEN = 0.02
"""The most by which the mean square of the standardised relaxed errors may differ from 1."""
_IMPOSSIBLE = 100
"""A mean square over this shows that no path has come near the value."""
_SAME = 1e-9
"""A path has the very value if it is within this share of a spread."""
_NEWTON_STEPS = 3
"""The paths are close already, and each step doubles the digits."""


class ExactReadings:
    """Relaxes exact readings, and projects paths onto them. `moved` are the continuous states."""

    def __init__(self, scenario: Scenario, moved: list[int]) -> None:
        self._size = scenario.system.dimension
        self._moved = moved
        self._unknowns = np.inf if scenario.system.is_random else Frame.of(*scenario.start.moments()).rank
        """How many more values exact readings can fix."""

    def relaxed(self, reading: GaussianReading, particles: Particles) -> GaussianReading:
        """Gives a reading an error, for paths that have not taken it in.

        Where they must agree with it, the variance serves only to guide them.
        """
        points = particles.state[: self._size]
        noise = reading.noise
        probes = points[:, spread_over(particles.weights, _PROBES)]
        variances = noise.variances.copy()
        tolerances = np.zeros(reading.count)
        gaps = reading.parts(points)
        probed = finite(reading.parts(probes))
        slopes = self._slopes(reading, probes)
        for part in np.flatnonzero(noise.exact):
            used = np.flatnonzero(slopes[part].any(axis=1))
            spread = probed[part].std()
            tolerance = reading.rounding[part] + _SAME * spread + 1e-300
            if len(used) and spread > reading.rounding[part] and not _is_atom(gaps[part], particles.weights, tolerance):
                left = _unexplained(probed[part], np.delete(probes, np.array(self._moved)[used], axis=0))
                scale = min(max(left, _LEAST_LEFT * spread), np.quantile(np.abs(probed[part]), _NEAREST) / _NEAREST)
                variances[part] = max(_RELAXATION * scale, _ROUNDINGS * reading.rounding[part]) ** 2
                self._use_unknown(reading)
            else:
                steps = np.diff(np.unique(np.r_[probed[part], 0]))
                variances[part] = (steps[steps > tolerance].min() / 2) ** 2 if steps.max(initial=0) > tolerance else 1
                tolerances[part] = tolerance
        return replace(reading, noise=noise._replace(variances=variances, tolerances=tolerances))

    def tightened(self, reading: GaussianReading, particles: Particles, effective: float) -> GaussianReading | None:
        """Shrinks the error, or returns None if these paths, which have taken it in, show an even law across it."""
        noise = reading.noise
        weights = particles.weights
        gaps = finite(reading.parts(particles.state[: self._size]))
        variances = noise.variances.copy()
        tolerances = noise.tolerances.copy()
        for part in np.flatnonzero(noise.exact & (noise.tolerances == 0)):
            squares = gaps[part] ** 2 @ weights / variances[part]
            floor = _ROUNDINGS * reading.rounding[part]
            if squares > _IMPOSSIBLE:
                raise reading.impossible()
            if abs(squares - 1) > max(_UNEVEN, 5 * np.sqrt(2 / effective)):
                tolerance = reading.rounding[part] + _SAME * np.sqrt(variances[part])
                if _is_atom(gaps[part], weights, tolerance):
                    tolerances[part] = tolerance
                elif variances[part] * _RELAXATION > max(floor**2, 1e-280):
                    variances[part] *= _RELAXATION
        if np.array_equal(variances, noise.variances) and np.array_equal(tolerances, noise.tolerances):
            return None
        return replace(reading, noise=noise._replace(variances=variances, tolerances=tolerances))

    def projected(self, reading: GaussianReading, particles: Particles) -> Array:
        """The paths' rows after the least move that gives a relaxed reading's exact values, by Newton's method.

        x ← x + D Hᵀ (H D Hᵀ)⁻¹ (y − h(x)),    H = ∂h/∂x,    D = the states' variances
        """
        state = particles.state.copy()
        parts = reading.noise.exact & (reading.noise.tolerances == 0)
        sizes = state[self._moved].var(axis=1)[:, None] + np.spacing(state[self._moved, :1]) ** 2 + 1e-300
        for _ in range(_NEWTON_STEPS if parts.any() else 0):
            gaps = finite(reading.parts(state[: self._size])[parts])
            if not gaps.any():
                break
            slopes = self._slopes(reading, state[: self._size])[parts]
            crossed = np.einsum("pdn,qdn->npq", slopes * sizes, slopes)
            if len(gaps) == 1:
                multipliers = gaps / crossed[:, 0, 0]
            else:
                scales = 1 / np.sqrt(crossed.diagonal(0, 1, 2))
                unit = finite(crossed * scales[:, :, None] * scales[:, None]) + 1e-12 * np.eye(len(gaps))
                multipliers = (np.linalg.solve(unit, finite(gaps.T * scales)[..., None])[..., 0] * scales).T
            state[self._moved] += finite(np.einsum("pdn,pn->dn", slopes * sizes, multipliers))
        return state

    def _slopes(self, reading: GaussianReading, points: Array) -> Array:
        """The Jacobian of the reading's independent parts by the states that may move."""
        return np.tensordot(reading.noise.unmix, finite(reading.slopes(points)[reading.given][:, self._moved]), 1)

    def _use_unknown(self, reading: GaussianReading) -> None:
        self._unknowns -= 1
        if self._unknowns < 0:
            raise SolveError(
                f"The model has no noise, and exact readings before that of {reading.sensor.title} at t = "
                f"{reading.time:.10g} leave nothing unknown. Give the sensor an error, or the model some noise.",
                "observation_failed",
            )


def _is_atom(gaps: Array, weights: Array, tolerance: float) -> bool:
    """Whether paths have the very value, and not by chance."""
    near, around = ((np.abs(gaps) <= width * tolerance) @ weights for width in (1, 100))
    return bool(near > around / 2)


def _unexplained(values: Array, rows: Array) -> float:
    """The standard deviation that a regression on these rows leaves."""
    values = values - values.mean()
    if len(rows):
        white = Frame.of_cloud(rows, np.full(len(values), 1 / len(values))).inward(rows)
        values = values - (white @ values / len(values)) @ white
    return float(values.std())
