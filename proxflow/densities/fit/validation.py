"""Scores a pair of mixtures, each by the likelihood of the half of the paths that it was not built from."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.lags import PROBES, Lags
from proxflow.densities.fit.sums import Cloud, Components

_MOST_HELD_OUT = 50_000
"""More paths of each half would not change which candidate wins."""
_MOST_LOST = 0.02
"""This share of the mass may be in components that are singular or not finite."""
_FLOOR = -10.0
_FLOOR_PER_STATE = -4.0
"""A whitened log density counts down to the sum of these, so that one stray path cannot decide a score."""


class Score(NamedTuple):
    """The mean log likelihood of the held-out paths, with its parts."""

    value: float
    held_out: Array
    """The log density at each held-out path, from the other half's mixture."""
    probed: Array
    """Both mixtures' log densities at the same few paths."""


class Validation:
    """Two-fold cross-validation on the paths at the output time."""

    def __init__(self, lags: Lags, halves: list[Array], run: Run) -> None:
        white = lags[0].white
        scored = [half[:: -(-len(half) // _MOST_HELD_OUT)] for half in halves]
        self.halves = halves
        self.probes = Cloud(white[:, lags.probes], np.ones(PROBES))
        self.clouds = [Cloud(white.take(half, axis=1), lags.weights[half]) for half in scored]
        self._weights = np.concatenate([cloud.weights for cloud in self.clouds]) / 2
        self._floor = _FLOOR + _FLOOR_PER_STATE * len(white)
        self._run = run

    def score(self, halves: list[Components]) -> Score:
        pair = halves[0], halves[-1]
        if max(one.lost for one in pair) > _MOST_LOST:
            return Score(-np.inf, np.full(len(self._weights), self._floor), np.zeros((2, PROBES)))
        first, second = self._run.map(
            lambda half: (pair[1 - half].log_density(self.clouds[half]), pair[half].log_density(self.probes)),
            (0, 1),
            pair[0].is_worth_threads(self.clouds[0]),
        )
        held_out = np.fmax(np.concatenate([first[0], second[0]]), self._floor)
        return Score(float(held_out @ self._weights), held_out, np.array([first[1], second[1]]))

    def lead(self, one: Score, other: Score) -> float:
        """Says by how many standard errors one score is ahead of another."""
        gaps = one.held_out - other.held_out
        return (one.value - other.value) / (np.linalg.norm((gaps - gaps @ self._weights) * self._weights) + 1e-12)
