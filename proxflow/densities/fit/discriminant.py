"""A lower bound on a mixture's error, by Fisher's linear discriminant between its draws and the paths.

With Δ the gap between the means of some features and S their pooled covariance, ΔᵀS⁻¹Δ is about the variance of the
log ratio of the two densities, within the span of the features. It is needed among many curved directions, where all
candidates miss the same shape, so that their agreement says nothing.
"""

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.initial import GaussianStart
from proxflow.paths.ensemble import Ensemble

_DRAWS = 8192
_DEGREE = 6
"""Powers up to this can tell two modes in a state from one."""
_SQUEEZE = 3.0
"""A feature is bounded on a scale of so many standard deviations, so that no tail decides."""


def least_error(mixture: Mixture, paths: Ensemble, frame: Frame, generator: np.random.Generator) -> float:
    count = min(_DRAWS, len(paths.weights))
    weights = paths.weights[:count] / paths.weights[:count].sum()
    points = np.hstack([paths.points[:, :count], GaussianStart(mixture).sample(count, generator)])
    real, drawn = np.split(_features(points, paths, frame), 2, axis=1)
    gaps = real @ weights - drawn.mean(axis=1)
    size = len(real)
    scatter = (np.cov(real, aweights=weights) + np.cov(drawn)) / 2 + 1e-6 * np.eye(size)
    noise = (size + 2 * np.sqrt(2 * size)) * (weights @ weights + 1 / count)
    return MEAN_DEVIATION * float(np.sqrt(max(gaps @ np.linalg.solve(scatter, gaps) - noise, 0)))


def _features(points: Array, paths: Ensemble, frame: Frame) -> Array:
    """Powers of each state and of its drift, and of sums of both that do not depend on the axes."""
    drifts = finite(paths.system.coefficients(points, paths.values())[: len(points)])
    white = frame.inward(points)
    pushes = frame.whiten @ (drifts - drifts.mean(axis=1, keepdims=True))
    pushes -= pushes @ white.T / white.shape[1] @ white
    sums = [(white * white).sum(axis=0), (white * pushes).sum(axis=0), (pushes * pushes).sum(axis=0)]
    plain = _squeezed(np.vstack([points, sums]))
    bent = _squeezed(pushes)
    return np.vstack([*(plain**n for n in range(1, _DEGREE + 1)), bent, bent**2, bent * np.tanh(white / _SQUEEZE)])


def _squeezed(rows: Array) -> Array:
    offsets = rows - rows.mean(axis=1, keepdims=True)
    return np.tanh(offsets / (_SQUEEZE * offsets.std(axis=1, keepdims=True) + 1e-300))
