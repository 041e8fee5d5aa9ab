"""Linear state-space models in statsmodels."""

import numpy as np
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents


def discretised(drift: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flow and the added covariance over a unit of time, by Van Loan's method."""
    size = len(drift)
    blocks = expm(np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]))
    return blocks[size:, size:].T, blocks[size:, size:].T @ blocks[:size, size:]


def log_likelihood(flow: np.ndarray, added: np.ndarray, values: np.ndarray, smooth: bool) -> float:
    """The first states are read with errors of variance 1, and the first reading meets a standard normal law."""
    size, width = len(flow), values.shape[1]
    matrices = {"design": np.eye(width, size), "obs_cov": np.eye(width), "selection": np.eye(size)}
    model = KalmanSmoother(width, size, transition=flow, state_cov=added, **matrices)
    model.bind(values)
    model.initialize_known(np.zeros(size), np.eye(size))
    found = model.smooth(SMOOTHER_STATE | SMOOTHER_STATE_COV) if smooth else model.filter()
    return float(found.llf_obs.sum())


def fitted_level(values: np.ndarray, mean: float, variance: float, guesses: list[float]) -> np.ndarray:
    """Of a local level: the standard deviations of the error and of the wander, and then their standard errors."""
    model = UnobservedComponents(values, "local level", loglikelihood_burn=0)
    model.initialize_known([mean], [[variance]])
    found = model.fit(np.square(guesses), cov_type="approx", disp=False)
    return np.r_[np.sqrt(found.params), found.bse / 2 / np.sqrt(found.params)]
