"""Estimates the error of a projected density by the Feynman-Kac formula, on paths that run backward in time.

With R = ∂u/∂t − F(u), and Y run from x against time under the density exp(u), ρ(x) = exp(u(x)) E exp(−∫R dt).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.optional import DeclinedError
from proxflow.densities.projection.march import Stage

_REPLICAS = 16
"""So many reverse paths leave each point."""
_STRIDE = 0.5
"""A step of a reverse path is this share of its quickest time scale."""
_FARTHEST = 12.0
_LONGEST = 3.0
_STEEPEST = 1.0
"""A path is lost beyond these: in standard deviations from the mean and in one step, and in R times a step."""
_MOST_LOST = 0.05
"""If one step loses a larger share of the paths, there is no estimate."""
_COST_OF_LOST = 5.0
"""A lost path may have hidden so many times the usual error."""
_LEAST_SIGNAL = 0.2
"""At least this share of the corrections' variance counts as error, however noisy they are."""
_LARGEST_LOG_WEIGHT = 3.0
"""Log weights are clipped here, so that one path cannot make up a point's mean."""
_MOST_STRIDES = 4096
"""It bounds the time of one estimate."""


class ErrorEstimate(NamedTuple):
    """How far a series is from the true log density."""

    shift: float
    """What is to be added to it."""
    error: float
    """The mean distance that is left then."""


def estimate_error(
    stages: Sequence[Stage],
    first_gap: Callable[[Array], Array],
    points: Array,
    generator: np.random.Generator,
    run: Run,
) -> ErrorEstimate:
    """The points are draws from the law after the last stage. `first_gap` is what the first surface lacks."""

    def follow(task: tuple[Array, np.random.Generator]) -> tuple[Array, int]:
        ends, sums, lost = _run_back(stages, np.repeat(task[0], _REPLICAS, axis=1), task[1])
        return (first_gap(ends) - sums).reshape(-1, _REPLICAS), lost

    tasks = list(zip(np.split(points, 2, axis=1), generator.spawn(2), strict=True))
    logs, losses = zip(*run.map(follow, tasks), strict=True)
    return _from_weights(np.nan_to_num(np.concatenate(logs)), sum(losses) / (points.shape[1] * _REPLICAS))


def _from_weights(logs: Array, lost: float) -> ErrorEstimate:
    """`logs` has a row for each point, with the log weights of its paths."""
    centre = np.median(logs)
    logs = np.clip(logs - centre, -_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT)
    weights = np.exp(logs)
    means = weights.mean(axis=1)
    noises = weights.var(axis=1, ddof=1) / _REPLICAS / means**2
    corrections = np.log(means) + noises / 2
    shift = np.median(corrections)
    # Each correction has noise of its own, which is no error of the density. What noise may hide counts a little.
    squares = (corrections - shift) ** 2
    signal = np.sqrt(max(1 - noises.mean() / (squares.mean() + 1e-300), _LEAST_SIGNAL))
    error = np.sqrt(squares).mean() * signal + _COST_OF_LOST * lost * np.abs(logs).mean()
    # The constant drifts by the error of the steps, which the reverse paths share in part.
    return ErrorEstimate(float(centre + shift), float(np.hypot(error, (centre + shift) / 3)))


def _run_back(stages: Sequence[Stage], points: Array, generator: np.random.Generator) -> tuple[Array, Array, int]:
    """Returns the ends of the paths, ∫R, and how many were lost on the way. Those go on from where another is.

    Each stage acts for half of the steps on either side, in the frame that moves with the cloud.
    """
    sums = np.zeros(points.shape[1])
    later = 0.0
    strides = 0
    losses = 0
    for index, stage in reversed(list(enumerate(stages))):
        duration = later + stage.stencil.size / (2 if index else 1)
        walker = _Walker(stage, generator)
        drift, rate = walker.drift_and_rate(points)
        count = max(int(np.ceil(duration * rate / _STRIDE)), 1)
        strides += count
        for stride in range(count):
            drift = walker.drift(points)[0] if stride else drift
            points, gathered, lost = walker.stride(points, drift, duration / count)
            sums += np.where(lost, 0, gathered)
            losses += int(lost.sum())
            if strides > _MOST_STRIDES or lost.mean() > _MOST_LOST or losses > len(sums):
                raise DeclinedError("its error estimate lost too many paths")
            points[:, lost] = points[:, generator.choice(np.flatnonzero(~lost), lost.sum())]
        points = stage.stencil.back(points, 1)
        later = stage.stencil.size / 2
    return points, sums, losses


class _Walker:
    """Moves reverse paths under one stage's surface, relative to the flow of its stencil."""

    def __init__(self, stage: Stage, generator: np.random.Generator) -> None:
        self._stencil, self._surface = stage
        self._generator = generator
        self._equation = stage.surface.basis.equation
        self._time = stage.surface.time

    def drift(self, points: Array) -> tuple[Array, Array, Array]:
        """Returns the surface's values and gradients too."""
        values, gradients = self._surface.value_and_gradient(points)
        drift = self._equation.reverse_drift(points, self._time, gradients) + self._stencil.velocity(points)
        return drift, values, gradients

    def drift_and_rate(self, points: Array) -> tuple[Array, float]:
        """The rate is that of the drift across the cloud, or of the noise across its finest structure."""
        drift, _, gradients = self.drift(points)
        white = self._stencil.frame.whiten @ drift
        pull = self._equation.spread(points, self._time, gradients)
        sizes = np.nan_to_num(np.linalg.norm(white, axis=0) + (gradients * pull).sum(axis=0), nan=np.inf)
        usual = sizes <= np.sort(sizes)[-len(sizes) // 50]
        across = white[:, usual] @ white[:, usual].T / usual.sum()
        within = pull[:, usual] @ gradients[:, usual].T / usual.sum()
        return drift, float(max(np.linalg.eigvalsh(across)[-1] ** 0.5, np.abs(np.linalg.eigvals(within)).max()))

    def stride(self, points: Array, drift: Array, size: float) -> tuple[Array, Array, Array]:
        """Takes Heun's step. Returns the ends, its part of ∫R, and which paths it loses."""
        increments = self._generator.standard_normal((self._equation.system.noises, points.shape[1])) * size**0.5
        ahead = points + self._equation.kick(points, self._time, increments) + drift * size
        stencil = self._stencil
        second, values, gradients = self.drift(ahead)
        change = stencil.finer @ np.vstack([values, stencil.past_values(ahead)]) - stencil.divergence
        gathered = size * (change - self._surface.rate(ahead, gradients, stencil.velocity(ahead)))
        ends = ahead + (second - drift) * (size / 2)
        reach = np.abs(stencil.frame.inward(ends)).max(axis=0)
        move = np.abs(stencil.frame.whiten @ (ends - ahead)).max(axis=0)
        return ends, gathered, ~((reach < _FARTHEST) & (move < _LONGEST) & (np.abs(gathered) < _STEEPEST))
