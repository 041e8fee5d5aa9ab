"""Scores a pair of mixtures, each by the likelihood of the half of the paths that it was not built from."""

from math import lgamma
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.lags import PROBES, Lags
from proxflow.densities.fit.sums import Cloud, Components

_MOST_HELD_OUT = 50_000
"""Of each half. More would not change which candidate wins."""
_MOST_LOST = 0.02
"""The share of the mass that may be in kernels which are singular or not finite."""
_FLOOR = 0.005


class Score(NamedTuple):
    value: float
    held_out: Array
    """The log density at each held-out path, from the other half's mixture."""
    probed: Array
    """Both mixtures' log densities at the same few paths."""


class Validation:
    def __init__(self, lags: Lags, halves: list[Array], run: Run) -> None:
        white, weights = lags[0].white, lags.weights
        scored = [half[:: -(-len(half) // _MOST_HELD_OUT)] for half in halves]
        self.halves, self.components, self._run = halves, lags.components, run
        parts = [white.take(half, axis=1) for half in scored]
        self.clouds = [Cloud(part, weights[half]) for part, half in zip(parts, scored, strict=True)]
        self._weights = np.concatenate([cloud.weights for cloud in self.clouds]) / 2
        self.probes = Cloud(white[:, lags.probes], np.ones(PROBES))
        self._floor = np.concatenate([_log_floor(part) for part in parts])

    def score(self, halves: list[Components]) -> Score:
        pair = halves[0], halves[-1]
        if max(one.lost for one in pair) > _MOST_LOST:
            return Score(-np.inf, self._floor, np.zeros((2, PROBES)))
        first, second = self._run.map(
            lambda half: (pair[1 - half].log_density(self.clouds[half]), pair[half].log_density(self.probes)),
            (0, 1),
            pair[0].is_worth_threads(self.clouds[0]),
        )
        held_out = _floored(np.concatenate([first[0], second[0]]), self._floor)
        return Score(float(held_out @ self._weights), held_out, np.array([first[1], second[1]]))

    def lead(self, one: Score, other: Score) -> float:
        """How many standard errors one score is ahead of another."""
        gaps = one.held_out - other.held_out
        return (one.value - other.value) / (np.linalg.norm((gaps - gaps @ self._weights) * self._weights) + 1e-12)


def _log_floor(white: Array) -> Array:
    """A small share of a Student's t law, added to every density so that one stray path cannot decide a score."""
    size, freedom = len(white), 3
    peak = lgamma((freedom + size) / 2) - lgamma(freedom / 2) - size / 2 * np.log(freedom * np.pi)
    return np.log(_FLOOR) + peak - (freedom + size) / 2 * np.log(1 + np.einsum("in,in->n", white, white) / freedom)


def _floored(logs: Array, floor: Array) -> Array:
    """log(exp(logs) + exp(floor)). The correction is small, and several times as fast in float32."""
    gaps = np.minimum(np.abs(logs - floor, dtype=np.float32), 50)
    return np.maximum(logs, floor) + np.log(1 + np.exp(-gaps))
