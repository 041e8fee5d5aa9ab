"""An ensemble square-root filter in NumPy, for Lorenz 96 with every other state read to a variance of 1."""

import numpy as np


def _drift(x: np.ndarray) -> np.ndarray:
    ring = np.concatenate([x[-2:], x, x[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - x + 8


def last_mean(start: np.ndarray, values: np.ndarray, gap: float, steps: int, paths: int, seed: int) -> np.ndarray:
    """By Runge-Kutta steps, with half of each one's noise of 0.3 on either side."""
    generator, h = np.random.default_rng(seed), gap / steps
    x = start[:, None] + generator.standard_normal((len(start), paths))
    for row in values:
        for step in range(steps):
            x += 0.3 * np.sqrt(h if step else h / 2) * generator.standard_normal(x.shape)
            second = _drift(x + h / 2 * (first := _drift(x)))
            third = _drift(x + h / 2 * second)
            x += h / 6 * (first + 2 * (second + third) + _drift(x + h * third))
        x += 0.3 * np.sqrt(h / 2) * generator.standard_normal(x.shape)
        offsets = x - (mean := x.mean(axis=1, keepdims=True))
        crossed = offsets @ offsets[::2].T / (paths - 1)
        root = np.linalg.cholesky(crossed[::2] + np.eye(len(row)))
        moves = np.linalg.solve(root, row[:, None] - mean[::2]) - np.linalg.inv(root + np.eye(len(row))) @ offsets[::2]
        x += np.linalg.solve(root, crossed.T).T @ moves
    return x.mean(axis=1)
