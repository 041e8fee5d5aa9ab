"""Takes the sampling noise out of the directions along which nothing is split, by a control variate.

Along those the law is usually that of a linear part of the equation, which one Gaussian propagated from the
start gets right. Its moments replace the sample's, as far as the two differ by no more than noise.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.densities.fit.propagation import GaussianPropagator
from proxflow.expressions.graph import degree
from proxflow.laws.calibration import calibrated
from proxflow.laws.gaussians import Frame, Mixture, square_root
from proxflow.paths.planning.plan import Plan
from proxflow.requests.scenario import Scenario

_MOST_STEPS = 1000
"""Over a longer span the one Gaussian would cost more than the fit."""
_MOST_NOISE = 10
"""A squared gap between two means is put down to noise up to so many standard deviations."""
_STRIDE = 8
"""The Gaussian's rule has the higher order, so one of its steps spans so many of Euler's."""


class ControlVariate:
    """It halves the mixture's error on ten states with two curved directions."""

    def __init__(self, scenario: Scenario, plan: Plan, propagator: GaussianPropagator) -> None:
        self._law = Mixture.single(*scenario.start.moments())
        self._propagator = propagator
        self._time = scenario.request.start_time
        self._step = plan.step * (_STRIDE if plan.stepper.order == 1 else 1)
        system = scenario.system
        self._linear_drift = system.mean_field is None and degree(system.drift, system.states) <= 1
        steps = (scenario.request.times[-1] - self._time) / (self._step or 1) + len(plan.forcing.breaks)
        self._affordable = steps <= _MOST_STEPS and scenario.start.has_moments and not system.rules.alters

    def apply(
        self, mixture: Mixture, directions: Array, frame: Frame, time: float, paths: float
    ) -> tuple[Mixture, float]:
        """Returns a whitened mixture corrected, and the error of log density that the noise leaves in it."""
        size = len(frame.mean)
        split = len(directions)
        if split == size:
            return self.with_known_mean(mixture, mixture.means, frame, time, paths), 0.0
        basis = np.linalg.svd(directions)[2] if split else np.eye(size)
        freedom = (size - split) * (split + (size - split + 3) / 2)
        noise = MEAN_DEVIATION * np.sqrt(freedom / paths)
        propagated = self._propagated(time, directions @ frame.whiten).in_frame(frame).mapped(basis)
        if not self._affordable or not np.isfinite(propagated.covariances).all():
            return mixture, noise
        # Given the split directions u, the others are a + Bu plus noise S. In the sample these are 0, 0 and I.
        a, b, s = _conditional(propagated, split)
        distance = paths * (a @ a + (b**2).sum() + ((s - np.eye(size - split)) ** 2).sum() / 2)
        trust = min(1.0, (freedom + 2 * np.sqrt(2 * freedom)) / distance) if distance > 0 else 0.0
        own_a, own_b, own_s = _conditional(mixture.mapped(basis), split)
        stretch = square_root(own_s + trust * (s - own_s)) @ np.linalg.inv(square_root(own_s))
        matrix = np.eye(size)
        matrix[split:] = np.hstack([own_b + trust * (b - own_b) - stretch @ own_b, stretch])
        shift = np.r_[np.zeros(split), own_a + trust * (a - own_a) - stretch @ own_a]
        return mixture.mapped(basis.T @ matrix @ basis, basis.T @ shift), noise * np.sqrt(1 - trust)

    def with_known_mean(self, mixture: Mixture, white: Array, frame: Frame, time: float, paths: float) -> Mixture:
        """A linear drift, as in `cir`, gives the exact mean under any noise. The masses are tilted to it.

        Unlike a shift, that keeps the edges. `white` holds the mixture's means in the frame.
        """
        if not self._linear_drift or not self._affordable:
            return mixture
        offsets = white - self._propagated(time, np.empty((0, 0))).in_frame(frame).means
        gap = mixture.weights @ offsets
        if not paths * gap @ gap < len(gap) + _MOST_NOISE * np.sqrt(2 * len(gap)):
            return mixture
        tilted = Mixture(calibrated(mixture.weights, offsets.T), mixture.means, mixture.covariances)
        return tilted.select(tilted.weights > 0)

    def _propagated(self, time: float, curved: Array) -> Mixture:
        if self._affordable and time > self._time:
            # Curvature in the first states alone is already in the order that a Cholesky factor has.
            ordered = not np.any(np.abs(curved[:, len(curved) :]) > 1e-9 * np.abs(curved).max(initial=0))
            leading = None if ordered else curved
            step = min(self._step, (time - self._time) / 8)
            self._law = self._propagator.propagate(self._law, self._time, time, step, leading)
            self._time = time
        return self._law


def _conditional(law: Mixture, split: int) -> tuple[Array, Array, Array]:
    mean, covariance = law.moments()
    slope = covariance[split:, :split] @ np.linalg.pinv(covariance[:split, :split])
    rest = covariance[split:, split:] - slope @ covariance[:split, split:]
    return mean[split:] - slope @ mean[:split], slope, rest
