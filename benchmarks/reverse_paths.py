"""Makes the tables in references/, which hold the log densities of coupled models. It uses no part of proxflow.

python -m benchmarks.reverse_paths check [name ...]   sets a short run beside the first rows of each table
python -m benchmarks.reverse_paths write [name ...]   makes each table anew, in an hour or two

By the Feynman-Kac formula, p(x, T) = E[p₀(Y(T)) exp(−∫div f ds)] over paths dY = −f ds + g dW from Y(0) = x. A step is
Strang's splitting into noise and flow. The noise is pushed along an estimate of ∇log p, from Hyvärinen's score matching
(2005) on forward paths. Weights undo the push exactly, so a poor estimate adds noise but no bias.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special, stats

Field = Callable[[np.ndarray], np.ndarray]
"""A function of d×n points."""
_FOLDER = Path(__file__).parent / "references"
_ROWS, _CHECKED_ROWS = 100, 8
_PATHS, _CHECKED_PATHS = 200_000, 4000
"""The reverse paths from each point."""
_FITTED_PATHS = 8000
_FINEST_STEP = 0.005
_NUDGE = 1e-5
"""The difference over which slopes are taken."""


class Model(NamedTuple):
    """Its start is Gaussian, with independent states."""

    drift: Field
    divergence: Field
    noise: np.ndarray
    mean: np.ndarray
    variance: float
    time: float


def _later(x: np.ndarray, places: int) -> np.ndarray:
    return np.roll(x, -places, axis=0)


def _ring(size: int, time: float) -> Model:
    def drift(x: np.ndarray) -> np.ndarray:
        return (_later(x, 1) + _later(x, -1)) / 2 - x * x * x

    return Model(drift, lambda x: -3 * (x * x).sum(axis=0), np.ones(size), np.full(size, 0.5), 0.25, time)


def _lorenz(x: np.ndarray) -> np.ndarray:
    return (_later(x, 1) - _later(x, -2)) * _later(x, -1) - x + 8


def _neurons(x: np.ndarray) -> np.ndarray:
    rates = np.tanh(x)
    return 1.5 * rates + 0.6 * _later(rates, 1) - 0.5 * _later(rates, 3) - x


def _generators(x: np.ndarray) -> np.ndarray:
    angles, speeds = np.split(x, 2)
    flows = np.sin(_later(angles, 1) - angles)
    return np.vstack([speeds, 0.3 * (-1.0) ** np.arange(5)[:, None] - 0.8 * speeds + flows - _later(flows, -1)])


_WINDS = np.array([1.2, 7.5, 3.1, -2.4, 0.6, 4.9, 6.2, -1.8])
MODELS = {
    "ring_of_8": _ring(8, 2),
    "ring_of_16": _ring(16, 1),
    "lorenz96": Model(_lorenz, lambda x: np.array(-8.0), np.ones(8), _WINDS, 0.5, 0.2),
    "neurons": Model(
        _neurons, lambda x: (0.5 - 1.5 * np.tanh(x) ** 2).sum(axis=0), np.full(6, 0.8), np.full(6, 0.2), 0.2, 2
    ),
    "five_generators": Model(_generators, lambda x: np.array(-4.0), np.repeat([0, 0.8], 5), np.zeros(10), 0.3, 2),
}


def _flow(model: Model, x: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the points after a Runge-Kutta step, and the log of the factor by which volumes have grown."""
    point, move, growth = x, 0 * x, np.zeros(x.shape[1])
    for weight, reach in ((1, 0.5), (2, 0.5), (2, 1), (1, 0)):
        slope = model.drift(point)
        move += weight * slope
        growth += weight * model.divergence(point)
        point = x + reach * step * slope
    return x + step / 6 * move, step / 6 * growth


class ReversePaths:
    """Its estimate of ∇log p is linear in the states, the drift, and tanh of the states at each of some `slopes`."""

    def __init__(self, model: Model, step: float, slopes: tuple[float, ...], seed: int) -> None:
        self._model = model
        self._slopes = slopes
        self._generator = np.random.default_rng(seed)
        count = round(model.time / step)
        self._step = model.time / count
        self._variances = np.r_[0.5, np.ones(count - 1), 0.5][:, None, None] * self._step * model.noise[:, None] ** 2
        self._fits = []
        x = self._generator.normal(model.mean[:, None], model.variance**0.5, (len(model.mean), _FITTED_PATHS))
        for index, variances in enumerate(self._variances):
            x = _flow(model, x, self._step)[0] if index else x
            x = x + np.sqrt(variances) * self._generator.standard_normal(x.shape)
            self._fits.append(self._fit(x) if index % 4 == 0 else self._fits[-1])
        self.ends = x.T
        """These are draws from the law at the last time."""

    def log_density(self, point: np.ndarray, paths: int) -> tuple[float, float]:
        """Returns its standard error too."""
        model = self._model
        y = np.repeat(point[:, None], paths, axis=1)
        logs = np.zeros(paths)
        for index in reversed(range(len(self._fits))):
            weights, curvatures = self._fits[index]
            spreads = np.sqrt(self._variances[index])
            narrowing = (1 + spreads**2 * curvatures) ** -0.5
            normals = self._generator.standard_normal(y.shape)
            moves = spreads * (weights @ self._features(y)) + narrowing * normals
            logs += (normals**2 - moves**2).sum(axis=0) / 2 + np.log(narrowing).sum()
            y = y + spreads * moves
            if index:
                y, growth = _flow(model, y, -self._step)
                logs += growth
        logs += stats.norm.logpdf(y, model.mean[:, None], model.variance**0.5).sum(axis=0)
        logs[~np.isfinite(logs)] = -np.inf  # A path that has run off to infinity has no weight.
        mean = special.logsumexp(logs) - np.log(paths)
        return float(mean), float(np.exp(logs - mean).std() / np.sqrt(paths))

    def _features(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(x.shape[1]), x, self._model.drift(x), *(np.tanh(k * x) for k in self._slopes)])

    def _fit(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the features' weights, from E[φ ∇log p] = −E[∇φ], and the mean of −∂²log p along each state."""
        features = self._features(x)
        nudged = [self._features(x + _NUDGE * axis[:, None]).mean(axis=1) for axis in np.eye(len(x))]
        slopes = (np.array(nudged) - features.mean(axis=1)) / _NUDGE
        weights = -slopes @ np.linalg.pinv(features @ features.T / x.shape[1], 1e-9, hermitian=True)
        return weights, -(weights * slopes).sum(axis=1, keepdims=True)


def _paths(name: str, coarsening: int, slopes: tuple[float, ...]) -> ReversePaths:
    return ReversePaths(MODELS[name], coarsening * _FINEST_STEP, slopes, seed=coarsening)


def check(name: str) -> bool:
    """Returns whether the gaps are as small as the errors of the table and of this run allow."""
    table = json.loads((_FOLDER / f"{name}.json").read_text())
    rows, paths = np.array(table["rows"][:_CHECKED_ROWS]), _paths(name, 2, (1, 2))
    logs, errors = np.array([paths.log_density(row[:-1], _CHECKED_PATHS) for row in rows]).T
    gaps = logs - rows[:, -1]
    scores = gaps / np.hypot(errors, np.sqrt(np.pi / 2) * table["noise"])
    print(f"{name}: mean gap {gaps.mean():+.3f}, standard error {errors.mean():.3f}, scores {scores.round(1)}")
    return bool(stats.chi2.sf(scores @ scores, len(scores)) > 1e-3)


def write(name: str) -> None:
    """The table's `noise` is half the mean gap between two runs, which differ in their steps and their features."""
    runs = _paths(name, 1, (1, 2)), _paths(name, 2, (1.5,))
    points = runs[0].ends[:_ROWS].round(4)
    logs = np.array([[run.log_density(point, _PATHS)[0] for run in runs] for point in points])
    rows = ",\n".join(f"    {row}" for row in np.c_[points, logs.mean(axis=1).round(5)].tolist())
    noise = np.abs(np.diff(logs)).mean() / 2
    (_FOLDER / f"{name}.json").write_text(f'{{\n  "noise": {noise:.4f},\n  "rows": [\n{rows}\n  ]\n}}\n')


if __name__ == "__main__":
    action, *names = sys.argv[1:] or ["check"]
    if action not in ("check", "write") or set(names) - set(MODELS):
        sys.exit(f"Give `check` or `write`, and then any of {', '.join(MODELS)}.")
    with np.errstate(all="ignore"):
        outcomes = [(check if action == "check" else write)(name) for name in names or MODELS]
    sys.exit(False in outcomes)
