"""Measures the error of a projected density, by paths that run backward from the points in question.

With R = ∂u/∂t − F(u), and Y run from x against time under the density exp(u), ρ(x) = exp(u(x)) E exp(−∫R dt).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.optional import AbandonedError
from proxflow.densities.projection.march import Stage
from proxflow.laws.gaussians import Frame

_REPLICAS = 16
"""Of reverse paths from each point."""
_STRIDE = 0.5
"""Of a reverse path, in units of its quickest time scale."""
_FARTHEST, _LONGEST, _STEEPEST = 12.0, 3.0, 1.0
"""A path is lost beyond these: in standard deviations from the mean and in one stride, and in R times a stride."""
_MOST_LOST, _COST_OF_LOST = 0.05, 5.0
"""The share lost in one stride that ends an audit, and how many times the usual error such a path may have hidden."""
_LEAST_SIGNAL = 0.2
"""Of the corrections' variance."""
_HEAVIEST = 3.0
"""Of a log weight."""
_MOST_STRIDES = 4096


class Verdict(NamedTuple):
    shift: float
    """What is to be added to the log density."""
    error: float
    """The mean that is left then."""


def audit(
    stages: Sequence[Stage],
    first_gap: Callable[[Array], Array],
    points: Array,
    generator: np.random.Generator,
    run: Run,
) -> Verdict:
    """At points drawn from the law after the last stage. `first_gap` is what the first surface lacks."""

    def follow(task: tuple[Array, np.random.Generator]) -> tuple[Array, int]:
        ends, sums, lost = _run_back(stages, np.repeat(task[0], _REPLICAS, axis=1), task[1])
        return (first_gap(ends) - sums).reshape(-1, _REPLICAS), lost

    logs, losses = zip(
        *run.map(follow, list(zip(np.split(points, 2, axis=1), generator.spawn(2), strict=True))), strict=True
    )
    return _judge(np.nan_to_num(np.concatenate(logs)), sum(losses) / (points.shape[1] * _REPLICAS))


def _judge(logs: Array, lost: float) -> Verdict:
    """From the log weights of each point's paths."""
    centre = np.median(logs)
    logs = np.clip(logs - centre, -_HEAVIEST, _HEAVIEST)
    weights = np.exp(logs)
    means = weights.mean(axis=1)
    noises = weights.var(axis=1, ddof=1) / _REPLICAS / means**2
    corrections = np.log(means) + noises / 2
    shift = np.median(corrections)
    # Each correction has noise of its own, which is no error of the density. What noise may hide counts a little.
    squares = (corrections - shift) ** 2
    signal = np.sqrt(max(1 - noises.mean() / (squares.mean() + 1e-300), _LEAST_SIGNAL))
    error = np.sqrt(squares).mean() * signal + _COST_OF_LOST * lost * np.abs(logs).mean()
    # The constant drifts by the error of the steps, which the audit shares in part.
    return Verdict(float(centre + shift), float(np.hypot(error, (centre + shift) / 3)))


def _run_back(stages: Sequence[Stage], points: Array, generator: np.random.Generator) -> tuple[Array, Array, int]:
    """The ends of the paths, ∫R, and how many were lost on the way. Those go on from where another is.

    Each stage acts for half of the steps on either side, in the frame that moves with the cloud.
    """
    sums, later, strides, losses = np.zeros(points.shape[1]), 0.0, 0, 0
    for index, stage in reversed(list(enumerate(stages))):
        duration, walker = later + stage.stencil.size / (2 if index else 1), _Walker(stage, generator)
        drift, rate = walker.drift_and_rate(points)
        count = max(int(np.ceil(duration * rate / _STRIDE)), 1)
        strides += count
        for stride in range(count):
            points, gathered, lost = walker.stride(
                points, walker.drift(points)[0] if stride else drift, duration / count
            )
            sums, losses = sums + np.where(lost, 0, gathered), losses + int(lost.sum())
            if strides > _MOST_STRIDES or lost.mean() > _MOST_LOST or losses > len(sums):
                raise AbandonedError("its audit lost too many paths")
            points[:, lost] = points[:, generator.choice(np.flatnonzero(~lost), lost.sum())]
        points, later = stage.stencil.back(points, 1), stage.stencil.size / 2
    return points, sums, losses


class _Walker:
    """Moves reverse paths under one stage's surface, relative to the flow of its stencil."""

    def __init__(self, stage: Stage, generator: np.random.Generator) -> None:
        self._stencil, self._surface, self._generator = *stage, generator
        self._equation, self._time = stage.surface.basis.equation, stage.surface.time
        self._frame: Frame = stage.stencil.frame

    def drift(self, points: Array) -> tuple[Array, Array, Array]:
        """With the surface's values and gradients."""
        values, gradients = self._surface.value_and_gradient(points)
        drift = self._equation.reverse_drift(points, self._time, gradients) + self._stencil.velocity(points)
        return drift, values, gradients

    def drift_and_rate(self, points: Array) -> tuple[Array, float]:
        """The rate is that of the drift across the cloud, or of the noise across its finest structure."""
        drift, _, gradients = self.drift(points)
        white, pull = self._frame.whiten @ drift, self._equation.spread(points, self._time, gradients)
        sizes = np.nan_to_num(np.linalg.norm(white, axis=0) + (gradients * pull).sum(axis=0), nan=np.inf)
        usual = sizes <= np.sort(sizes)[-len(sizes) // 50]
        across, within = (
            one[:, usual] @ other[:, usual].T / usual.sum() for one, other in ((white, white), (pull, gradients))
        )
        return drift, float(max(np.linalg.eigvalsh(across)[-1] ** 0.5, np.abs(np.linalg.eigvals(within)).max()))

    def stride(self, points: Array, drift: Array, size: float) -> tuple[Array, Array, Array]:
        """Heun's step, what it gathers of ∫R, and which paths it loses."""
        increments = self._generator.standard_normal((self._equation.system.noises, points.shape[1])) * size**0.5
        ahead, stencil = points + self._equation.kick(points, self._time, increments) + drift * size, self._stencil
        second, values, gradients = self.drift(ahead)
        change = stencil.finer @ np.vstack([values, stencil.past_values(ahead)]) - stencil.divergence
        gathered = size * (change - self._surface.rate(ahead, gradients, stencil.velocity(ahead)))
        ends, frame = ahead + (second - drift) * (size / 2), self._frame
        reach, move = (np.abs(rows).max(axis=0) for rows in (frame.inward(ends), frame.whiten @ (ends - ahead)))
        return ends, gathered, ~((reach < _FARTHEST) & (move < _LONGEST) & (np.abs(gathered) < _STEEPEST))
