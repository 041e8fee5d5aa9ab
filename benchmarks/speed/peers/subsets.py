"""OpenTURNS' subset sampling, for the chance that the oscillator x″ + 0.4x′ + 4x = white noise passes a level."""

import numpy as np
import openturns as ot
from scipy import integrate, stats

_DECAY = 0.2
_FREQUENCY = 3.96**0.5
_BLOCK = 100
"""Samples in one call of the limit state. Neither 10 nor 1,000 is quicker."""


def response(time: float, steps: int) -> np.ndarray:
    """Returns the matrix from one normal number for each step to x at the end of each, from a start at rest."""
    lags = np.maximum(np.subtract.outer(np.arange(steps), np.arange(steps)) + 0.5, 0) * time / steps
    return np.exp(-_DECAY * lags) * np.sin(_FREQUENCY * lags) / _FREQUENCY * np.sqrt(time / steps)


def stepped_chance(level: float, time: float, steps: int) -> float:
    """Returns what subset sampling tends to on these steps: the mean number of them in which x rises past the level."""
    matrix = response(time, steps)
    spreads = np.linalg.norm(matrix, axis=1)
    correlations = (matrix[1:] * matrix[:-1]).sum(axis=1) / (spreads[1:] * spreads[:-1])

    def rises(excess: float) -> float:
        scores = level / spreads[1:] + excess
        below = stats.norm.cdf(level / spreads[:-1], correlations * scores, np.sqrt(1 - correlations**2))
        return float(stats.norm.pdf(scores) @ below)

    return integrate.quad(rises, 0, 3, epsabs=0, epsrel=1e-4)[0]


def chance(level: float, time: float, steps: int, samples: int, seed: int) -> float:
    """The limit state is one product of matrices for a whole block of samples. Returns NaN for a run that fails."""
    ot.RandomGenerator.SetSeed(seed)
    matrix = response(time, steps).T
    highest = ot.PythonFunction(steps, 1, func_sample=lambda rows: (np.asarray(rows) @ matrix).max(axis=1)[:, None])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(highest, ot.RandomVector(ot.Normal(steps))), ot.Greater(), level)
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(_BLOCK)
    algorithm.setMaximumOuterSampling(samples // _BLOCK)
    try:
        algorithm.run()
    except TypeError:  # About one run in forty stops on a negative estimate of its own variance.
        return np.nan
    return algorithm.getResult().getProbabilityEstimate()
