"""Fits two parameters of an equation to a noisy series, by maximum likelihood.

python examples/fit_parameters.py
"""

import numpy as np
from scipy import optimize

import proxflow

SPEED, VOLATILITY, ERROR, GAP = 0.8, 0.5, 0.1, 0.5


def made_up_series(count: int, seed: int = 1) -> np.ndarray:
    rng, decay, values = np.random.default_rng(seed), np.exp(-SPEED * GAP), [0.0]
    for kick in rng.normal(0, VOLATILITY * np.sqrt((1 - decay**2) / (2 * SPEED)), count):
        values.append(decay * values[-1] + kick)
    return values[1:] + rng.normal(0, ERROR, count)


def log_likelihood(speed: float, volatility: float, values: np.ndarray) -> float:
    times = GAP * np.arange(1, len(values) + 1)
    request = {
        "model": {
            "type": "sde",
            "states": ["x"],
            "drift": ["-speed*x"],
            "diffusion": ["volatility"],
            "parameters": {"speed": speed, "volatility": volatility},
        },
        "initial": {"mean": [0], "covariance": 0},
        "observations": {"function": ["x"], "covariance": ERROR**2, "times": times, "values": values},
        "times": [times[-1]],
        "method": "samples",
        "ensemble": 1000,
        "seed": 1,
    }
    return proxflow.propagate(request).log_likelihood


def fit(values: np.ndarray) -> np.ndarray:
    """Logarithms keep both positive. Nelder-Mead needs no slopes, which a nonlinear model's noise would spoil."""
    options = {"xatol": 0.03, "fatol": 0.05, "initial_simplex": [[0, 0], [1, 0], [0, -1]]}
    found = optimize.minimize(
        lambda logs: -log_likelihood(*np.exp(logs), values), [0, 0], method="Nelder-Mead", options=options
    )
    return np.exp(found.x)


if __name__ == "__main__":
    speed, volatility = fit(made_up_series(1000))
    print(f"speed {speed:.2f}, volatility {volatility:.2f} (the series was made with {SPEED} and {VOLATILITY})")
