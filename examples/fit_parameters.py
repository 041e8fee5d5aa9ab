"""Fits two parameters of an equation to a noisy series, by maximum likelihood.

python examples/fit_parameters.py
"""

import numpy as np
from scipy import optimize

import proxflow

SPEED, VOLATILITY, ERROR, GAP = 0.8, 0.5, 0.1, 0.5


def made_up_series(count: int) -> np.ndarray:
    rng, decay, values = np.random.default_rng(1), np.exp(-SPEED * GAP), [0.0]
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
        "seed": 1,
    }
    return proxflow.propagate(request)["log_likelihood"]


if __name__ == "__main__":
    series = made_up_series(300)
    # Logarithms keep both positive. Nelder-Mead needs no slopes, which a nonlinear model's noise would spoil.
    options = {"xatol": 0.01, "fatol": 0.01, "initial_simplex": [[0, 0], [1, 0], [0, -1]]}
    fit = optimize.minimize(
        lambda logs: -log_likelihood(*np.exp(logs), series), [0, 0], method="Nelder-Mead", options=options
    )
    print(
        "speed {:.2f}, volatility {:.2f}".format(*np.exp(fit.x)), f"(the series was made with {SPEED} and {VOLATILITY})"
    )
