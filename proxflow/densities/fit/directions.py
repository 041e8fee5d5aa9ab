"""Finds the directions along which a cloud must be split: where the equation is curved, or the cloud not Gaussian."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Frame
from proxflow.models.system import System

_PROBES = 64
_NUDGE = 0.3
"""Differences over so many standard deviations are wide enough to see a jump in the drift."""
_TESTED = 20_000
_FOUND_WEIGHT = 0.7
"""A direction in which only the cloud is not Gaussian is cut this finely, beside the most curved one."""


class Curvature(NamedTuple):
    """How far an equation is from linear over a whitened cloud."""

    bends: Array
    """How much the slopes of f vary, as a quadratic form on directions, in 1/time²."""
    steep: Array
    """How steep g is, as a quadratic form on directions, in 1/time."""
    flow: Array
    """The mean slopes of f."""

    def mapped(self, matrix: Array) -> "Curvature":
        """The same in other coordinates, which this matrix takes to the present ones."""
        return Curvature(matrix.T @ self.bends @ matrix, matrix.T @ self.steep @ matrix, self.flow @ matrix)


def curvature(system: System, frame: Frame, white: Array, values: Array, whiten: Array) -> Curvature:
    """Rows of f and g are measured through `whiten`."""
    size = system.dimension
    rank = frame.rank
    probes = white[:, :_PROBES]
    shifted = probes[:, None] + _NUDGE * np.hstack([np.eye(rank), -np.eye(rank)])[:, :, None]
    found = system.coefficients(frame.outward(shifted.reshape(rank, -1)), values)
    found = found.reshape(-1, 2, rank, probes.shape[1])
    slopes = ((found[:, 0] - found[:, 1]) / (2 * _NUDGE)).transpose(2, 0, 1)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    if not len(slopes):
        return Curvature(np.eye(rank), np.zeros((rank, rank)), np.zeros((size, rank)))
    flows = whiten @ slopes[:, :size]
    bends = (flows - flows.mean(axis=0)).reshape(-1, rank)
    bends *= np.abs(bends).max() > 1e-7 * np.abs(flows).max()  # What is left of a linear drift is rounding.
    steep = (slopes[:, size:] * np.linalg.norm(whiten, axis=0)[system.varying_rows, None]).reshape(-1, rank)
    return Curvature(bends.T @ bends / len(slopes), steep.T @ steep / len(slopes), flows.mean(axis=0))


def curved_directions(form: Array) -> Array:
    """Returns orthogonal rows, each as long as its direction matters."""
    strengths, axes = np.linalg.eigh(form)
    curved = strengths > 1e-4 * strengths.max(initial=1e-300)
    return (axes[:, curved] * (strengths[curved] / strengths.max(initial=0)) ** 0.125).T


def with_departures(rows: Array, white: Array, weights: Array) -> Array:
    """Adds rows until the cloud is an independent Gaussian along all other directions."""
    basis = np.linalg.svd(rows)[2] if len(rows) else np.eye(len(white))
    split, flat = np.split(basis, [len(rows)])
    white = white[:, :_TESTED]
    weights = weights[:_TESTED] / weights[:_TESTED].sum()
    while len(flat):
        turn, count = _departures(split @ white, flat @ white, weights)
        if not count:
            break
        found, flat = np.split(turn @ flat, [count])
        split = np.r_[split, found]
        rows = np.r_[rows, _FOUND_WEIGHT * found]
    return rows


def _departures(u: Array, v: Array, weights: Array) -> tuple[Array, int]:
    """A rotation of v, and how many of its first rows correlate with a polynomial as no independent Gaussian would."""
    y = np.concatenate([u, v], dtype=np.float32)
    u, v = np.split(y, [len(u)])
    w = weights.astype(np.float32)
    pairs = [y[i] * y[i:] for i in range(len(y))] if len(y) <= 12 else [y * y]
    cubics = [y * (y * y - 3), ((u * u).sum(axis=0) - len(u)) * v, ((v * v).sum(axis=0) - len(v) - 2) * v]
    features = np.concatenate([*pairs, *cubics])
    features -= (features @ w)[:, None]
    weighted = v * w
    # In standard errors, which the shared size of the weighted v estimates for all its rows.
    scores = (weighted @ features.T) / np.sqrt(((weighted**2).mean(axis=0) @ (features**2).T) + 1e-30)
    turn, sizes, _ = np.linalg.svd(scores.astype(float))
    return turn.T, int((sizes > 1.3 * (np.sqrt(len(features)) + np.sqrt(len(v))) + 1).sum())
