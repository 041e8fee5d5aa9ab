"""A bootstrap particle filter in NumPy, for a pendulum of which the sine of the angle is measured."""

import numpy as np

NOISE, ERROR, START, SPREAD = 0.5, 0.2, (1.0, 0.0), 0.3


def _moved(x: np.ndarray, v: np.ndarray, step: float, count: int, generator: np.random.Generator) -> None:
    """Moves them in place by leapfrog steps, which cost what Euler's do and are of the second order."""
    friction = 0.1 * step
    for index in range(count):
        x += (step if index else step / 2) * v
        push = NOISE * step**0.5 * generator.standard_normal(len(x)) - step * np.sin(x)
        v[:] = ((1 - friction) * v + push) / (1 + friction)
    x += step / 2 * v


def measurements(count: int, gap: float) -> np.ndarray:
    generator, (x, v), found = np.random.default_rng(0), np.array(START)[:, None], []
    for _ in range(count):
        _moved(x, v, gap / 100, 100, generator)
        found.append(np.sin(x[0]) + ERROR * generator.standard_normal())
    return np.array(found)


def log_likelihood(values: np.ndarray, step: float, steps_between: int, paths: int, seed: int) -> float:
    """It resamples systematically when under half of the paths are effective."""
    generator, total, weights = np.random.default_rng(seed), 0.0, np.full(paths, 1 / paths)
    x, v = generator.normal(np.array(START)[:, None], SPREAD, (2, paths))
    for value in values:
        _moved(x, v, step, steps_between, generator)
        weights *= np.exp(-(((value - np.sin(x)) / ERROR) ** 2) / 2)
        mean = weights.sum()
        total, weights = total + np.log(mean / (ERROR * np.sqrt(2 * np.pi))), weights / mean
        if weights @ weights > 2 / paths:
            chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(paths) + generator.random()) / paths)
            x, v, weights = x[chosen], v[chosen], np.full(paths, 1 / paths)
    return float(total)
