"""The score, or reaction coordinate: how far a path is from a rare outcome.

It is the least, over later times s, of E[gap(s) | x]/sd(gap(s) | x). Both come from linear regressions on plain paths,
so the score knows of velocities and of the time that is left. It only sorts the paths, and its size is not trusted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.models.system import System
from proxflow.outputs.certainty import is_shut
from proxflow.paths.ensemble import Ensemble
from proxflow.repeats.rare.goal import Face, Goal, distance, faces_of

_MOST_LAGS = 32
"""So many later times are forecast from each stage."""
_NUMBERS = 2**19
"""The regressions of all stages hold at most so many slopes, since every part is sent them."""
_RIDGE = 1e-6
"""This keeps a regression solvable where features are collinear."""
_OWN_GAP = 1e-3
"""This slope sorts paths by a gap that no plain path has changed."""
_FAR = 1e3
"""Distances are cut off at so many standard deviations."""
STRATUM = 4 * _FAR
"""This lies between the scores of two kinds of path that are sorted apart."""


class FeatureReader:
    """Reads the features of paths: what `System.observer` sees, and then each face's gap."""

    def __init__(self, system: System, goal: Goal | None, thresholds: Sequence[Face] = ()) -> None:
        self.goal = goal
        self.thresholds = thresholds
        self.faces = [*faces_of(goal), *thresholds]
        met = [face.met or system.graph.zero for face in self.faces]
        self._program = system.observer([*(face.gap for face in self.faces), *met])

    def __call__(self, paths: Ensemble) -> tuple[Array, Array]:
        """Returns them with a row for each face that is 1 where it has been met."""
        observed = paths.tally.observed
        gaps, met = np.split(finite(self._program(observed, paths.values())), 2)
        return np.concatenate([observed, gaps]), met

    def is_open(self, times: Array) -> Array:
        """For each face and stage, whether it counts that the gap is closed then."""
        return np.array([_is_open(face, times) for face in self.faces], bool).reshape(-1, len(times))


def _is_open(face: Face, times: Array) -> Array:
    if face.event:
        firsts = np.r_[times[0], times[:-1]]
        return np.array([not is_shut(face.event, *ends) for ends in zip(firsts, times, strict=True)])
    return (np.arange(len(times)) == len(times) - 1) | (face.met is not None)


class Forecasts(NamedTuple):
    """The regressions from the features at one stage to each face's later gaps."""

    centre: Array
    scale: Array
    slopes: Array
    """They are by face, by lag and by standardised feature."""
    offsets: Array
    usual: Array = np.empty((2, 0, 1))
    """The mean and the spread on plain paths of the distance to the outcome, and of that to each threshold."""

    def standardised(self, features: Array) -> Array:
        return np.clip((features - self.centre) / self.scale, -1e30, 1e30).astype(np.float32)

    def score(self, reader: FeatureReader, standard: Array, met: Array) -> Array:
        """A path is sorted by the distance in which it is most unusual. Those beyond a threshold come first."""
        rows = self.distances(reader, standard, met)
        if not reader.thresholds:
            return np.asarray(rows[0])
        is_beyond = met[-len(reader.thresholds) :].any(axis=0)
        nearest = ((rows - self.usual[0]) / self.usual[1]).argmin(axis=0)
        own = np.take_along_axis(rows, np.where(is_beyond, 0, nearest)[None], 0)[0]
        return np.asarray(own + STRATUM * np.where(is_beyond, -1, nearest))

    def distances(self, reader: FeatureReader, standard: Array, met: Array) -> Array:
        """Returns a row for the outcome, and one for each threshold."""
        extended = np.vstack([standard, np.ones(standard.shape[1], np.float32)])
        gaps = ((face @ extended).min(axis=0) for face in np.concatenate([self.slopes, self.offsets], axis=2))
        rows = (np.where(done, -_FAR, gap) for gap, done in zip(gaps, met, strict=True))
        first = distance(reader.goal, rows) if reader.goal else np.zeros(standard.shape[1])
        return np.array([first, *rows], float).clip(-_FAR, _FAR)


def fit_forecasts(reader: FeatureReader, trace: Array, is_open: Array) -> list[Forecasts]:
    """Fits them to the features of plain paths, for all stages but the last."""
    stages = len(trace) - 1
    size = trace.shape[1]
    faces = len(is_open)
    lags = int(np.clip(_NUMBERS // (stages * size * max(faces, 1)), 2, _MOST_LAGS))
    spreads = trace.std(axis=2)
    usual = np.where(spreads.max(axis=0) > 0, spreads.max(axis=0), np.abs(trace[0, :, 0]) + (trace[0, :, 0] == 0))
    found = [_fitted(trace[stage:], is_open[:, stage:], usual, lags) for stage in range(stages)]
    return [_with_usual(reader, *pair) for pair in zip(found, trace, strict=False)] if reader.thresholds else found


def _with_usual(reader: FeatureReader, forecasts: Forecasts, features: Array) -> Forecasts:
    rows = forecasts.distances(reader, forecasts.standardised(features), np.zeros((len(reader.faces), 1)))
    return forecasts._replace(usual=np.array([rows.mean(axis=1), rows.std(axis=1) + 1e-6])[:, :, None])


def _fitted(trace: Array, is_open: Array, usual: Array, lags: int) -> Forecasts:
    now = trace[0]
    first = trace.shape[1] - len(is_open)
    centre = now.mean(axis=1, keepdims=True)
    spread = now.std(axis=1)
    scale = np.where(spread > 1e-9 * usual, spread, usual)[:, None]
    standard = (now - centre) / scale
    solver = np.linalg.solve(standard @ standard.T / now.shape[1] + _RIDGE * np.eye(len(now)), standard / now.shape[1])
    slopes = np.zeros((len(is_open), lags, len(now)))
    offsets = np.full((len(is_open), lags, 1), _FAR)
    for face, row in enumerate(range(first, len(now))):
        if len(later := 1 + np.flatnonzero(is_open[face, 1:])):
            gaps = trace[later[_lags(len(later), lags)], row]
            means = gaps.mean(axis=1, keepdims=True)
            fitted = (gaps - means) @ solver.T
            errors = np.maximum((gaps - means - fitted @ standard).std(axis=1, keepdims=True), 1e-3 * usual[row])
            slopes[face] = fitted / errors
            offsets[face] = means / errors
            slopes[face, :, row] += _OWN_GAP
    return Forecasts(centre, scale, slopes.astype(np.float32), offsets.astype(np.float32))


def _lags(count: int, most: int) -> Array:
    """The nearest half are all there, so that no swing lies between two of them."""
    near = np.arange(most // 2)
    return np.minimum(
        np.r_[near, np.geomspace(len(near) + 1, max(count, most), most - len(near)).round() - 1], count - 1
    ).astype(np.int64)
