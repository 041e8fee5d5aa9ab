"""Exact readings, for weighted paths.

Where paths can take the very value, as for a count, those that do are kept. Otherwise the reading gets an error that
is tiny beside all that the paths show, which bridges can reach, and then each path is moved the rest of the way.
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
_SOFTNESS = 1e-3
"""The error, as a share of the value's spread given the states that it does not use. The bias is its square."""
_LEAST_LEFT = 1e-3
"""Of the value's whole spread, for one that the other states determine."""
_NEAREST = 0.02
"""The share of the paths, nearest to the value, whose reach is the scale of a skewed law there."""
_ROUNDINGS = 10
"""The least error, in units of the value's rounding."""
_UNEVEN, _OUT_OF_REACH = 0.02, 100
"""Of the softened errors' mean square, which should be 1: its most departure, and its size on a failure."""
_SAME = 1e-9
"""Of a spread, within which a path has the very value."""
_NEWTON_STEPS = 3


class ExactReadings:
    """`moved` are the states whose law has a spread between its values."""

    def __init__(self, scenario: Scenario, moved: list[int]) -> None:
        self._size, self._moved = scenario.system.dimension, moved
        self._unknowns = np.inf if scenario.system.is_random else Frame.of(*scenario.start.moments()).rank
        """How many more values exact readings can fix."""

    def softened(self, reading: GaussianReading, particles: Particles) -> GaussianReading:
        """For paths that have not taken it in. Where they must agree with it, its variance serves to guide them."""
        points, noise = particles.state[: self._size], reading.noise
        probes = points[:, spread_over(particles.weights, _PROBES)]
        variances, tolerances = noise.variances.copy(), np.zeros(reading.count)
        gaps, probed, slopes = reading.parts(points), finite(reading.parts(probes)), self._slopes(reading, probes)
        for part in np.flatnonzero(noise.exact):
            used, spread = np.flatnonzero(slopes[part].any(axis=1)), probed[part].std()
            tolerance = reading.rounding[part] + _SAME * spread + 1e-300
            if len(used) and spread > reading.rounding[part] and not _is_atom(gaps[part], particles.weights, tolerance):
                left = _unexplained(probed[part], np.delete(probes, np.array(self._moved)[used], axis=0))
                scale = min(max(left, _LEAST_LEFT * spread), np.quantile(np.abs(probed[part]), _NEAREST) / _NEAREST)
                variances[part] = max(_SOFTNESS * scale, _ROUNDINGS * reading.rounding[part]) ** 2
                self._spend(reading)
            else:
                steps = np.diff(np.unique(np.r_[probed[part], 0]))
                variances[part] = (steps[steps > tolerance].min() / 2) ** 2 if steps.max(initial=0) > tolerance else 1
                tolerances[part] = tolerance
        return replace(reading, noise=noise._replace(variances=variances, tolerances=tolerances))

    def sharpened(self, reading: GaussianReading, particles: Particles, effective: float) -> GaussianReading | None:
        """None if the law is even across the softened errors, as these paths show, which have taken them in."""
        noise, weights = reading.noise, particles.weights
        gaps = finite(reading.parts(particles.state[: self._size]))
        variances, tolerances = noise.variances.copy(), noise.tolerances.copy()
        for part in np.flatnonzero(noise.exact & (noise.tolerances == 0)):
            squares, floor = gaps[part] ** 2 @ weights / variances[part], _ROUNDINGS * reading.rounding[part]
            if squares > _OUT_OF_REACH:
                raise reading.impossible()
            if abs(squares - 1) > max(_UNEVEN, 5 * np.sqrt(2 / effective)):
                tolerance = reading.rounding[part] + _SAME * np.sqrt(variances[part])
                if _is_atom(gaps[part], weights, tolerance):
                    tolerances[part] = tolerance
                elif variances[part] * _SOFTNESS > max(floor**2, 1e-280):
                    variances[part] *= _SOFTNESS
        if np.array_equal(variances, noise.variances) and np.array_equal(tolerances, noise.tolerances):
            return None
        return replace(reading, noise=noise._replace(variances=variances, tolerances=tolerances))

    def pinned(self, reading: GaussianReading, particles: Particles) -> Array:
        """The paths' rows after the least move that gives a softened reading's exact values, by Newton's method."""
        state, parts = particles.state.copy(), reading.noise.exact & (reading.noise.tolerances == 0)
        sizes = state[self._moved].var(axis=1)[:, None] + np.spacing(state[self._moved, :1]) ** 2 + 1e-300
        for _ in range(_NEWTON_STEPS if parts.any() else 0):
            gaps = finite(reading.parts(state[: self._size])[parts])
            if not gaps.any():
                break
            slopes = self._slopes(reading, state[: self._size])[parts]
            crossed = np.einsum("pdn,qdn->npq", slopes * sizes, slopes)
            if len(gaps) == 1:
                pulls = gaps / crossed[:, 0, 0]
            else:
                scales = 1 / np.sqrt(crossed.diagonal(0, 1, 2))
                unit = finite(crossed * scales[:, :, None] * scales[:, None]) + 1e-12 * np.eye(len(gaps))
                pulls = (np.linalg.solve(unit, finite(gaps.T * scales)[..., None])[..., 0] * scales).T
            state[self._moved] += finite(np.einsum("pdn,pn->dn", slopes * sizes, pulls))
        return state

    def _slopes(self, reading: GaussianReading, points: Array) -> Array:
        """Of each part, by the states that may move."""
        return np.tensordot(reading.noise.unmix, finite(reading.slopes(points)[reading.given][:, self._moved]), 1)

    def _spend(self, reading: GaussianReading) -> None:
        self._unknowns -= 1
        if self._unknowns < 0:
            raise SolveError(
                f"The model has no noise, and exact readings before that of {reading.sensor.title} at t = "
                f"{reading.time:.10g} leave nothing unknown. Give the sensor an error, or the model some noise.",
                "observation_failed",
            )


def _is_atom(gaps: Array, weights: Array, tolerance: float) -> bool:
    """Whether paths have the very value, and not by chance."""
    near, around = ((np.abs(gaps) <= reach * tolerance) @ weights for reach in (1, 100))
    return bool(near > around / 2)


def _unexplained(values: Array, rows: Array) -> float:
    """The standard deviation that a regression on these rows leaves."""
    values = values - values.mean()
    if len(rows):
        white = Frame.of_cloud(rows, np.full(len(values), 1 / len(values))).inward(rows)
        values = values - (white @ values / len(values)) @ white
    return float(values.std())
