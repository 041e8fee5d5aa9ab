"""Advances the log density from the start, in steps that it sizes itself."""

from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.optional import AbandonedError
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Features
from proxflow.densities.projection.stencil import ORDER, Field, Stencil
from proxflow.densities.projection.step import Fit, Problem
from proxflow.densities.projection.surface import Basis, Surface
from proxflow.densities.projection.tracers import Tracers
from proxflow.kernels.jit import LANES
from proxflow.laws.initial import Start

HIGHEST_DEGREE = 12
_FIRST_ROUNDS = 6
"""Of growth, to fit the initial law."""
_STEP_SHARE, _RESIDUAL_SHARE = 0.25, 0.1
"""The error in time that a step may have: of the goal, or of what the features leave unexplained."""
_GROWTH_SHARE = 0.05
"""Of the goal. A step that leaves more than this unexplained gets more features."""
_WIDENING, _REJECTED = 1.5, 8.0
_NARROWING = 6
"""Of steps, from the longest so far. What seems to need more is the noise of changing features."""
_FORCED_REJECTED, _FORCED_NARROWING = 1.5, 100
"""A forcing can set in at any time, and differences over the calm before it understate the error."""
_PAYING = 0.85
"""The share of the residual that growth must get under, to be tried at the next step too."""
_INSTANT, _SLIVER = 1e-5, 0.2
"""Of a step: what is no time at all, and what is too little to take differences over."""
_HOPELESS = 0.5
"""What one step may leave unexplained."""
_LATEST, _LOSING = 16, 0.2
"""Steps, and what they may leave unexplained together. A march that passes it grows worse, at its highest cost."""
_UNDER_WAY = 0.04
"""Of the most work."""
_SPARE = 64
"""Features that a step may add, and must have points for."""
_STEP_FEATURES = 100
"""The overhead of a step costs as much as so many features."""


class Effort(NamedTuple):
    goal: float
    """The error to aim for."""
    cheap_features: int
    """Beyond these, more are added only for a residual that is larger by the square of their number."""
    most_features: int
    points_per_feature: int
    work: float
    """The most for all steps together, in features times points."""

    def points(self, features: int) -> int:
        """In whole blocks, for both the plain and the hot ones."""
        return max(-(-self.points_per_feature * (features + _SPARE) // (4 * LANES)), 4) * 4 * LANES

    def wants_more(self, fit: Fit) -> bool:
        price = max(len(fit.surface.coefficients) / self.cheap_features, 1) ** 2
        return _unexplained(fit) > _GROWTH_SHARE * self.goal * price


class Stage(NamedTuple):
    """One step that was taken."""

    stencil: Stencil
    surface: Surface


class March:
    """`start` is the law at the time of the `tracers`, and `pace` the time in which it changes much."""

    def __init__(
        self,
        equation: Equation,
        tracers: Tracers,
        features: Features,
        start: Start,
        pace: float,
        effort: Effort,
        run: Run,
    ) -> None:
        self.tracers, self.stages = tracers, list[Stage]()
        self._equation, self._effort, self._run = equation, effort, run
        self._start, system = start, equation.system
        self._forced = system.depends_on_time([*system.drift, *system.amplitudes])
        self._rejected, self._narrowing = (
            (_FORCED_REJECTED, _FORCED_NARROWING) if self._forced else (_REJECTED, _NARROWING)
        )
        self._first = self._fit_first(features)
        self._past, self._fields = [self._first], [Field.of(equation, tracers.time, tracers.plain)]
        self._size = self._first_size = pace * effort.goal**0.5 / 4
        self._misses = deque[float](maxlen=_LATEST)
        self._work, self._rest, self._shortest = 0.0, 0, 0.0

    @property
    def surface(self) -> Surface:
        return self._past[0]

    @property
    def _features(self) -> int:
        return len(self.surface.coefficients)

    def first_gap(self, points: Array) -> Array:
        """What the first surface lacks."""
        return self._start.log_density(points.T) - self._first.value(points)

    def advance(self, end: float, longest: float) -> None:
        while (left := end - self.tracers.time) > _INSTANT * self._size:
            steps = np.ceil(left / min(self._size, longest) - 1e-9)
            cost = self._effort.points(self._features) * (self._features + _STEP_FEATURES)
            self._work += cost
            if self._work + self._foreseen(cost * steps) > self._effort.work:
                raise AbandonedError("it would take too long")
            self._step(end if steps <= 1 else self.tracers.time + left / steps)
            self._run.report()

    def _foreseen(self, at_this_pace: float) -> float:
        """Early steps are short, and lengthen for a while, so only a march that is under way can foresee its cost."""
        done = self._work / self._effort.work
        if done > _UNDER_WAY and self.stages and self._size < _WIDENING * self.stages[-_LATEST // 2 :][0].stencil.size:
            return at_this_pace
        return at_this_pace / 2 if done > 1 / 4 else 0

    def restart(self) -> None:
        """After a switch in time, across which differences mean nothing."""
        self._past, self._size = self._past[:1], min(self._first_size, self._size)
        self._shortest = 0.0
        self._fields = [
            Field.of(self._equation, self.tracers.time + _INSTANT * self._size, self.tracers.plain)._replace(
                time=self.tracers.time
            )
        ]

    def _fit_first(self, features: Features) -> Surface:
        tracers = self.tracers.fewer(self._effort.points(len(features) + self._effort.cheap_features))
        logs = self._start.log_density(tracers.points.T)
        kept = logs > -1e100
        basis, still = Basis.on(self._equation, tracers.time, tracers.plain, features), 0 * tracers.points
        problem = Problem(
            basis, tracers.points, tracers.weights * kept, np.where(kept, logs, 0), 0.0, still, still, self._run
        )
        fit = problem.fit()
        for _ in range(_FIRST_ROUNDS):
            if self._effort.wants_more(fit):
                fit = problem.grown(fit, len(features) + self._effort.cheap_features, HIGHEST_DEGREE)
        if not _unexplained(fit) < _HOPELESS:
            raise AbandonedError("its features cannot fit the start")
        return fit.surface

    def _step(self, time: float) -> None:
        moved = self.tracers.moved(time)
        tracers = moved.fewer(self._effort.points(self._features))
        fields = [Field.of(self._equation, time, moved.plain), *self._fields]
        stencil = Stencil(fields, self._past, partial(self._push, moved.plain[:, :LANES]) if self._forced else None)
        past = stencil.past_values(tracers.points)
        fit = self._solve(stencil, tracers, past)
        gaps = (stencil.finer - stencil.weights) @ np.vstack([fit.surface.value(tracers.points), past])
        error = _typical(gaps[: -tracers.hot]) / stencil.weights[0]
        excess = error / max(_STEP_SHARE * self._effort.goal, _RESIDUAL_SHARE * _unexplained(fit))
        is_losing = sum(self._misses) > _LOSING and self._work > _UNDER_WAY * self._effort.work
        if is_losing or not (_unexplained(fit) < _HOPELESS and np.isfinite(excess)):
            raise AbandonedError(f"its features cannot follow the law at t = {time:.6g}")
        if excess < self._rejected or stencil.size <= 1.1 * self._shortest:
            replaced = bool(stencil.size < _SLIVER * self._size and len(self._past) > 1)
            self.tracers, self._fields = moved, [fields[0], *self._fields[replaced:]][: ORDER + 1]
            self._past = [fit.surface, *self._past[replaced:]][: ORDER + 1]
            self._shortest = max(self._shortest, stencil.size / self._narrowing)
            self._misses.append(_unexplained(fit))
            self.stages.append(Stage(stencil, fit.surface))
            if replaced:
                return
        wanted = stencil.size * float(np.clip(0.9 * (excess + 1e-9) ** (-1 / (ORDER + 1)), 0.4, _WIDENING))
        self._size = max(wanted, self._shortest)

    def _push(self, points: Array, time: float) -> Array:
        drift = self._equation.drift_and_spreading(points, time)[0].mean(axis=1)
        if not np.isfinite(drift).all():
            raise AbandonedError("the drift is not finite on its points")
        return drift

    def _solve(self, stencil: Stencil, tracers: Tracers, past: Array) -> Fit:
        points, length = tracers.points, 1 / stencil.weights[0]
        basis = Basis.on(self._equation, stencil.time, tracers.plain, self.surface.basis.features)
        known = length * (stencil.divergence - stencil.weights[1:] @ past)
        problem = Problem(
            basis,
            points,
            tracers.weights,
            known,
            length,
            stencil.velocity(points),
            stencil.last_gradient(points),
            self._run,
        )
        fit, self._rest = problem.fit(), self._rest - 1
        if self._rest <= 0 and self._effort.wants_more(fit):
            before, fit = _unexplained(fit), problem.grown(fit, self._effort.most_features, HIGHEST_DEGREE)
            # Growth costs more than the step, so it pauses when it has stopped paying.
            self._rest = 3 if _unexplained(fit) > _PAYING * before else 0
        return fit


def _unexplained(fit: Fit) -> float:
    return _typical(fit.residual)


def _typical(values: Array) -> float:
    """The mean size, with the largest hundredth cut down."""
    sizes = np.abs(values)
    return float(np.minimum(sizes, np.partition(sizes, -len(sizes) // 100)[-len(sizes) // 100]).mean())
