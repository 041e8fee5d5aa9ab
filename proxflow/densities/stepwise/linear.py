"""A stable linear system, in a frame that whitens its stationary law and turns with its rotation.

With W = Σ∞^(−1/2), let S and K be the symmetric and skew parts of W A W⁻¹. Then u = exp(−Kt) W x has the
potential ψ = −(Wx)ᵀ S (Wx) / 2. Its noise has covariance −2S, which β = d / tr(−S) matches only on average.
"""

import numpy as np

from api_schemas.models import LinearModel
from proxflow.common.arrays import Array, symmetric
from proxflow.densities.stepwise.form import Form, Steps, Terms, refusal
from proxflow.laws.gaussians import is_regular, whitener
from proxflow.models.linear import amplitude_of
from proxflow.requests.scenario import Scenario


class LinearForm(Form):
    """The `Form` of a `linear` model."""

    def __init__(self, model: LinearModel, scenario: Scenario) -> None:
        matrix = np.array(model.A)
        amplitude = amplitude_of(model)
        noise = amplitude @ amplitude.T
        rates = np.linalg.eigvals(matrix)
        if not rates.real.max() < -1e-12 * np.abs(rates).max():
            raise refusal("every eigenvalue of A to have a negative real part", "model", "A")
        stationary = _stationary_covariance(matrix, noise) if np.isfinite(noise).all() else noise
        if not np.isfinite(stationary).all() or not is_regular(stationary):
            raise refusal("noise that reaches every state, so that (A, B) is controllable", "model", "B")
        # Any W that whitens differs from the symmetric root by a rotation, which changes neither cost nor energy.
        self._whiten, self._log_volume = whitener(stationary)
        whitened = self._whiten @ matrix @ np.linalg.inv(self._whiten)
        self._dissipation = -symmetric(whitened)
        self._frequencies, self._modes = np.linalg.eigh(1j * (whitened + self._dissipation))
        self._beta = len(matrix) / np.trace(self._dissipation)

    def terms(self, steps: Steps) -> Terms:
        white = self._whiten @ steps.points
        energy = np.einsum("sin,sin->sn", white[:-1], self._dissipation @ white[:-1]) / 2
        # Distances do not change when both clouds turn, so only the turn within a step is applied.
        phases = np.exp(1j * self._frequencies * steps.sizes[:, None])
        turns = ((self._modes * phases[:, None]) @ self._modes.conj().T).real
        return Terms(white[:-1], turns @ white[1:], self._beta * energy, self._beta / steps.sizes)

    def coordinates(self, points: Array, time: float) -> Array:
        return self._whiten @ points

    def log_stretch(self, points: Array) -> float:
        return float(self._log_volume)


def _stationary_covariance(matrix: Array, noise: Array) -> Array:
    """The equation is solved in balanced units, since states of unlike sizes make it look singular."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    balanced, (scales, _) = matrix_balance(matrix, permute=False, separate=True)
    sizes = np.outer(scales, scales)
    return symmetric(solve_continuous_lyapunov(balanced, -noise / sizes)) * sizes
