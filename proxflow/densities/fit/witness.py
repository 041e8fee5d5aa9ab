"""A lower bound on a mixture's error, from how well simple features tell its draws from the paths.

Among many curved directions all candidates miss the same shape, so their agreement says nothing of it.
"""

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.initial import GaussianStart
from proxflow.paths.ensemble import Ensemble

_DRAWS, _DEGREE = 8192, 6
_SQUEEZE = 3.0
"""In standard deviations: the scale on which a feature is bounded, so that no tail decides."""


def witnessed_error(mixture: Mixture, paths: Ensemble, frame: Frame, generator: np.random.Generator) -> float:
    """By Fisher's discriminant, whose distance between two laws is the spread of their log ratio in its span."""
    count = min(_DRAWS, len(paths.weights))
    weights = paths.weights[:count] / paths.weights[:count].sum()
    features = _features(
        np.hstack([paths.points[:, :count], GaussianStart(mixture).sample(count, generator)]), paths, frame
    )
    real, drawn = features[:, :count], features[:, count:]
    gaps, size = real @ weights - drawn.mean(axis=1), len(features)
    scatter = (np.cov(real, aweights=weights) + np.cov(drawn)) / 2 + 1e-6 * np.eye(size)
    noise = (size + 2 * np.sqrt(2 * size)) * (weights @ weights + 1 / count)
    return MEAN_DEVIATION * float(np.sqrt(max(gaps @ np.linalg.solve(scatter, gaps) - noise, 0)))


def _features(points: Array, paths: Ensemble, frame: Frame) -> Array:
    """Powers of each state and of its drift, and of sums of both that do not depend on the axes."""
    drifts, white = (
        finite(paths.system.coefficients(points, paths.values())[: len(points)]),
        frame.inward(points),
    )
    states, pushes = _squeezed(points), frame.whiten @ (drifts - drifts.mean(axis=1, keepdims=True))
    pushes -= pushes @ white.T / white.shape[1] @ white
    sums = _squeezed(
        np.array([(one * other).sum(axis=0) for one, other in ((white, white), (white, pushes), (pushes, pushes))])
    )
    bent = _squeezed(pushes)
    return np.vstack(
        [
            *(np.vstack([states, sums]) ** n for n in range(1, _DEGREE + 1)),
            bent,
            bent**2,
            bent * np.tanh(white / _SQUEEZE),
        ]
    )


def _squeezed(rows: Array) -> Array:
    offsets = rows - rows.mean(axis=1, keepdims=True)
    return np.tanh(offsets / (_SQUEEZE * offsets.std(axis=1, keepdims=True) + 1e-300))
