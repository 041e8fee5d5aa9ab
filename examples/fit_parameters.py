"""Fits two parameters of an equation to a noisy series, by maximum likelihood.

python examples/fit_parameters.py
"""

import numpy as np

import proxflow

TRUTH = {"speed": 0.8, "volatility": 0.5}
ERROR, GAP = 0.1, 0.5


def made_up_series(count: int, seed: int = 1) -> np.ndarray:
    rng, decay, values = np.random.default_rng(seed), np.exp(-TRUTH["speed"] * GAP), [0.0]
    for kick in rng.normal(0, TRUTH["volatility"] * np.sqrt((1 - decay**2) / (2 * TRUTH["speed"])), count):
        values.append(decay * values[-1] + kick)
    return values[1:] + rng.normal(0, ERROR, count)


def fit(values: np.ndarray) -> proxflow.Result:
    times, guesses = GAP * np.arange(1, len(values) + 1), {"speed": 3, "volatility": 0.2}
    model = {"type": "sde", "states": ["x"], "drift": ["-speed*x"], "diffusion": ["volatility"], "parameters": guesses}
    request = {
        "model": model,
        "initial": {"mean": [0], "covariance": 0},
        "observations": {"function": ["x"], "covariance": ERROR**2, "times": times, "values": values},
        "fit": {"parameters": {"speed": {"lower": 0}, "volatility": {"lower": 0}}},
        "times": [times[-1] + GAP],
    }
    return proxflow.propagate(request)


if __name__ == "__main__":
    found = fit(made_up_series(1000)).fitted()
    for name, truth in TRUTH.items():
        print(f"{name} {found.estimate[name]:.3f} ± {found.stderr[name]:.3f} (the series was made with {truth})")
