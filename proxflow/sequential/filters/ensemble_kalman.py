"""The ensemble square-root filter (Whitaker and Hamill, 2002): a Kalman gain moves paths of equal weight.

    mean ← mean + K (y − ȳ),    xᵢ − mean ← xᵢ − mean − K̃ (h(xᵢ) − ȳ),    K = C S⁻¹,    K̃ = C √S⁻ᵀ (√S + √R)⁻¹

C is the paths' covariance of x with h(x), ȳ their mean of h(x), and S their covariance of it plus the sensor's R.
It adds no noise of its own, and needs no more paths for forty states than for four. It is right only for laws
that are nearly Gaussian.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from proxflow.common.arrays import Array, spread_over
from proxflow.densities.method import Account
from proxflow.gaussians.square_root import triangular
from proxflow.laws.gaussians import Frame, square_root
from proxflow.outputs.certainty import is_shut
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Innovation, Moments, UnsuitedError
from proxflow.sequential.filters.gaussian import gaussian_objection, is_plain
from proxflow.sequential.filters.paths import PathBelief, PathFilter
from proxflow.sequential.particles.state_kinds import continuous_states
from proxflow.sequential.readings import GaussianReading, Reading
from proxflow.sequential.readings.gaussian import MeasuredReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, Stop

_LEAST_PIVOT = 1e-6
"""The share of a variance that the rows before it leave unexplained. Rounding grows by its reciprocal."""


@dataclass(frozen=True)
class EnsembleBelief(PathBelief):
    """Paths of equal weight, with the errors that they share."""

    shared: Array | None = None
    """A root of the covariance of the error that noisy gains have given to all paths alike."""
    variance: float = 0.0
    """The estimated variance of the log likelihood."""


class EnsembleKalmanFilter(PathFilter):
    """The `ensemble_kalman` filter, with multiplicative inflation before each reading."""

    name = "ensemble_kalman"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self._inflation = getattr(scenario.request.filter, "inflation", 1.0)
        self._regressed = self._regressors = np.empty(0)

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        if reason := gaussian_objection(scenario):
            return reason
        for event in scenario.system.rules.events:  # Its paths would meet the event first, and a gain would blur that.
            if not is_plain(event) and not is_shut(event, scenario.request.start_time, scenario.reading_times[-1]):
                return f"`{event.name}` to begin after the last observation, and not with it"
        if scenario.ensemble < 2 * scenario.system.dimension + 2:
            return "more than twice as many paths as states"
        labels = np.delete(np.arange(scenario.system.dimension), continuous_states(scenario, given=True))
        uncertain = labels[np.diag(scenario.start.moments()[1])[labels] > 0]
        return (
            f"states that are no labels, and `{scenario.system.names[uncertain[0]]}` is one" if len(uncertain) else None
        )

    def start(self) -> EnsembleBelief:
        particles = self.launch().particles
        law = self.scenario.start
        if error := self.scenario.start_error:
            shared: Array | None = square_root(np.array(error.mean_covariance))
        else:
            shared = np.zeros((self.size, 0)) if np.ptp(particles.weights) else None
        if np.ptp(particles.weights):
            chosen = self.generator.permutation(spread_over(particles.weights, len(particles.weights)))
            return EnsembleBelief(particles.take(chosen), None, None, shared)
        return EnsembleBelief(particles, law, None, shared)

    def predict(self, belief: EnsembleBelief, stop: Stop) -> tuple[EnsembleBelief, list[Moments]]:  # type: ignore[override]
        after, passed = super().predict(belief, stop)
        return after if belief.shared is None or after is belief else self._with_shared(after, belief), passed

    def change(self, belief: EnsembleBelief, change: Change) -> EnsembleBelief:  # type: ignore[override]
        return self._with_shared(super().change(belief, change), belief)

    def _with_shared(self, after: EnsembleBelief, before: EnsembleBelief) -> EnsembleBelief:
        slopes = slopes_by(after.particles.state[: self.size], before.particles.state[: self.size])
        return replace(after, shared=np.zeros((self.size, 0)) if before.shared is None else slopes @ before.shared)

    def update(self, belief: EnsembleBelief, reading: Reading) -> tuple[EnsembleBelief, Innovation]:
        assert isinstance(reading, MeasuredReading)
        state = belief.particles.state.copy()
        weights = belief.particles.weights
        points = state[: self.size]
        if reading.is_used:
            points += (self._inflation - 1) * (points - points.mean(axis=1, keepdims=True))
        with self.setup.run.clock("paths"):
            _, prediction = reading.logs_and_prediction(points, weights)
            if not reading.is_used:
                return belief, Innovation(reading, 0.0, len(weights), prediction)
            assert prediction
            if not np.isfinite(prediction.covariance.diagonal()[reading.given]).all():
                raise reading.not_finite()
            reading = reading.about(points, weights)
            gain = _Gain(points, reading.unwrapped(reading.measured(points), weights), reading)
            shared, variance = gain.errors(np.zeros((self.size, 0)) if belief.shared is None else belief.shared)
            points += gain.moves()
        after = EnsembleBelief(belief.particles._replace(state=state), None, None, shared, belief.variance + variance)
        if reading.is_exact:
            self.propagator.lose_density()
        return replace(after, taken=(*belief.taken, reading)), Innovation(
            reading, gain.log_likelihood, len(weights), prediction
        )

    def covariance(self, belief: EnsembleBelief, offsets: Array) -> Array:
        own = offsets @ offsets.T / offsets.shape[1] ** 2
        if belief.shared is None:
            return own
        if self._regressed is not belief.particles.state:  # An output asks once for each of its statistics.
            self._regressed = belief.particles.state
            self._regressors = _regressors(belief.particles.state[: self.size])
        shared = _slopes(offsets, self._regressors) @ belief.shared
        return own + shared @ shared.T

    def is_plain(self, belief: EnsembleBelief) -> bool:
        return belief.shared is None

    def needs_check(self) -> bool:
        return True

    def account(self, belief: EnsembleBelief) -> Account:
        stderr = float(np.sqrt(belief.variance))
        return Account(diagnostics=self.diagnostics(), warnings=self.propagator.warnings, log_likelihood_stderr=stderr)


class _Gain:
    """The analysis step for d×n points, from their m×n measured values."""

    def __init__(self, points: Array, measured: Array, reading: GaussianReading) -> None:
        mean = points.mean(axis=1, keepdims=True)
        predicted = measured.mean(axis=1, keepdims=True)
        self._points = points
        self._anomalies = (measured - predicted)[reading.given]
        self._noise = reading.noise.root
        scale = (points.shape[1] - 1) ** -0.5
        width = reading.count
        lower = _joint_root(self._anomalies * scale, self._noise, (points - mean) * scale)
        self._root = lower[:width, :width]
        self._crossed = lower[width:, :width]
        self._rest = lower[width:, width:]
        if reading.is_exact and (self._root.diagonal() <= reading.resolution(mean, points.std(axis=1))).any():
            raise UnsuitedError(f"At t = {reading.time:.6g} an exact reading repeats what is known. Use `particle`.")
        self._scores = np.linalg.solve(self._root, reading.innovations(predicted))
        volume = np.log(self._root.diagonal() * np.sqrt(2 * np.pi)).sum()
        self.log_likelihood = float(-volume - (self._scores**2).sum() / 2)

    def moves(self) -> Array:
        """Kalman's gain moves the mean, and Andrews's gives the offsets the covariance that goes with it."""
        return self._crossed @ (self._scores - np.linalg.inv(self._root + self._noise) @ self._anomalies)

    def errors(self, shared: Array) -> tuple[Array, float]:
        """The root of the shared error afterwards, and the variance of the log likelihood, by the delta method."""
        white = np.linalg.inv(self._root) @ self._anomalies
        projections = self._scores[:, 0] @ white
        seen = slopes_by(white, self._points) @ shared
        influences = projections + (projections**2 - (white**2).sum(axis=0)) / 2
        variance = influences.var() / len(projections) + ((self._scores.T @ seen) ** 2).sum()
        columns = np.hstack([shared - self._crossed @ seen, self._rest * projections.std() / np.sqrt(len(projections))])
        return triangular(columns[None])[0], float(variance)


def _joint_root(measured: Array, noise: Array, points: Array) -> Array:
    """The lower triangular root of the covariance of the values and the states, from their scaled offsets.

    Cholesky's method is ten times as fast as Householder's, and is used unless it would lose half of the digits.
    """
    columns = np.block([[measured, noise], [points, np.zeros((len(points), noise.shape[1]))]])
    covariance = columns @ columns.T
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(covariance)
        if (lower.diagonal() ** 2 > _LEAST_PIVOT * covariance.diagonal()).all():
            return lower
    return np.asarray(triangular(columns[None])[0])


def slopes_by(values: Array, points: Array) -> Array:
    """The slopes of some rows of values by the states, in a least-squares regression over the paths."""
    return _slopes(values, _regressors(points))


def _regressors(points: Array) -> Array:
    """n×d: the pseudo-inverse of the points' offsets from their mean."""
    offsets = points - points.mean(axis=1, keepdims=True)
    offsets -= offsets.mean(axis=1, keepdims=True)  # The first mean's rounding would pass for a spread.
    whiten = Frame.of(points.mean(axis=1), offsets @ offsets.T / points.shape[1]).whiten
    return np.asarray((whiten @ offsets).T @ whiten / points.shape[1])


def _slopes(values: Array, regressors: Array) -> Array:
    return np.asarray((values - values.mean(axis=1, keepdims=True)) @ regressors)
