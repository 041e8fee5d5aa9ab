"""Advances u = log ρ by the backward differentiation formula of order 3 (BDF3), in steps that it sizes itself.

Each step is a least-squares collocation of ∂u/∂t = F(u) on the tracers. The formula of order 4 shows its error.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.optional import DeclinedError
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Features
from proxflow.densities.projection.stencil import ORDER, Field, Stencil
from proxflow.densities.projection.step import Fit, Problem
from proxflow.densities.projection.surface import Basis, Surface
from proxflow.densities.projection.tracers import Tracers
from proxflow.kernels.jit import LANES
from proxflow.laws.initial import Start

_FIRST_ROUNDS = 6
"""The features grow up to so many times to fit the initial law."""
_RESIDUAL_SHARE = 0.1
"""A step's error in time may always be this share of what the features leave unexplained."""
_GROWTH_SHARE = 0.05
"""A step that leaves more than this share of the goal unexplained gets more features."""
_WIDENING = 1.5
"""A step is at most so many times the last, since backward differences are unstable on steps that grow fast."""
_INSTANT = 1e-5
"""This share of a step is no time at all."""
_HOPELESS = 0.5
"""One step may leave this much unexplained."""
_UNDER_WAY = 0.04
_SETTLING = 8
"""From this share of the most work, steps that have not widened over so many can foresee the cost.
That halves the time which is lost on van der Pol's cycle."""
_SPARE = 64
"""A step may add so many features, and must have points for them."""
_STEP_FEATURES = 100
"""The overhead of a step costs as much as so many features."""


class _StepControl(NamedTuple):
    """How strictly the steps are sized."""

    share: float
    """A step's error in time may be this share of the goal."""
    rejected: float
    """A step is taken again past so many times its allowed error."""
    narrowing: float
    """No step is shorter than the longest so far by more than this. Changing features make the error look larger."""


_STEADY = _StepControl(share=0.25, rejected=8.0, narrowing=6)
_FORCED = _StepControl(share=0.05, rejected=1.5, narrowing=100)
"""This holds where the equation depends on time. Differences over the calm before a pulse understate its error."""


class Effort(NamedTuple):
    """What a projection aims for, and may spend."""

    goal: float
    """The error to aim for."""
    cheap_features: int
    """Beyond these, more are added only for a residual that is larger by the square of their number."""
    most_features: int
    points_per_feature: int
    work: float
    """The most for all steps together, in features times points."""

    def points(self, features: int) -> int:
        """Returns how many tracers they need, in whole blocks of both the plain and the hot ones."""
        return max(-(-self.points_per_feature * (features + _SPARE) // (4 * LANES)), 4) * 4 * LANES

    def wants_more(self, fit: Fit) -> bool:
        price = max(len(fit.surface.coefficients) / self.cheap_features, 1) ** 2
        return _unexplained(fit) > _GROWTH_SHARE * self.goal * price


class Stage(NamedTuple):
    """One step that was taken."""

    stencil: Stencil
    surface: Surface


class March:
    """The steps of one projection. `start` is the law of the `tracers`, and changes much within `pace`."""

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
        self.tracers = tracers
        self.stages: list[Stage] = []
        self._equation = equation
        self._effort = effort
        self._run = run
        self._start = start
        is_forced = equation.system.depends_on_time([*equation.system.drift, *equation.system.amplitudes])
        self._control = _FORCED if is_forced else _STEADY
        self._first = self._fit_first(features)
        self._past = [self._first]
        self._fields = [Field.of(equation, tracers.time, tracers.plain)]
        self._size = pace * effort.goal**0.5 / 4
        self._work = 0.0
        self._shortest = 0.0

    @property
    def surface(self) -> Surface:
        return self._past[0]

    @property
    def _features(self) -> int:
        return len(self.surface.coefficients)

    def first_gap(self, points: Array) -> Array:
        """Returns what the first surface lacks of the start's log density."""
        return self._start.log_density(points.T) - self._first.value(points)

    def advance(self, end: float, longest: float) -> None:
        while (left := end - self.tracers.time) > _INSTANT * self._size:
            steps = np.ceil(left / min(self._size, longest) - 1e-9)
            cost = self._effort.points(self._features) * (self._features + _STEP_FEATURES)
            self._work += cost
            if self._work + self._foreseen(cost * steps) > self._effort.work:
                raise DeclinedError("it would take too long")
            self._step(end if steps <= 1 else self.tracers.time + left / steps)
            self._run.report()

    def _foreseen(self, at_this_pace: float) -> float:
        """Early steps are short, and lengthen for a while, so only a march that is under way can foresee its cost."""
        done = self._work / self._effort.work
        if done > _UNDER_WAY and self.stages and self._size < _WIDENING * self.stages[-_SETTLING:][0].stencil.size:
            return at_this_pace
        return at_this_pace / 2 if done > 1 / 4 else 0

    def _fit_first(self, features: Features) -> Surface:
        tracers = self.tracers.fewer(self._effort.points(len(features) + self._effort.cheap_features))
        logs = self._start.log_density(tracers.points.T)
        kept = logs > -1e100
        basis = Basis.on(self._equation, tracers.time, tracers.plain, features)
        problem = Problem.of_values(basis, tracers.points, tracers.weights * kept, np.where(kept, logs, 0), self._run)
        fit = problem.fit()
        for _ in range(_FIRST_ROUNDS):
            if self._effort.wants_more(fit):
                fit = problem.grown(fit, len(features) + self._effort.cheap_features)
        if not _unexplained(fit) < _HOPELESS:
            raise DeclinedError("its features cannot fit the start")
        return fit.surface

    def _step(self, time: float) -> None:
        moved = self.tracers.moved(time)
        tracers = moved.fewer(self._effort.points(self._features))
        fields = [Field.of(self._equation, time, moved.plain), *self._fields]
        stencil = Stencil(fields, self._past)
        past = stencil.past_values(tracers.points)
        fit = self._solve(stencil, tracers, past)
        gaps = (stencil.finer - stencil.weights) @ np.vstack([fit.surface.value(tracers.points), past])
        error = _typical(gaps[: -tracers.hot]) / stencil.weights[0]
        excess = error / max(self._control.share * self._effort.goal, _RESIDUAL_SHARE * _unexplained(fit))
        if not (_unexplained(fit) < _HOPELESS and np.isfinite(excess)):
            raise DeclinedError(f"its features cannot follow the law at t = {time:.6g}")
        if excess < self._control.rejected or stencil.size <= 1.1 * self._shortest:
            self.tracers = moved
            self._fields = fields[: ORDER + 1]
            self._past = [fit.surface, *self._past][: ORDER + 1]
            self._shortest = max(self._shortest, stencil.size / self._control.narrowing)
            self.stages.append(Stage(stencil, fit.surface))
        wanted = stencil.size * float(np.clip(0.9 * (excess + 1e-9) ** (-1 / (ORDER + 1)), 0.4, _WIDENING))
        self._size = max(wanted, self._shortest)

    def _solve(self, stencil: Stencil, tracers: Tracers, past: Array) -> Fit:
        points = tracers.points
        length = 1 / stencil.weights[0]
        basis = Basis.on(self._equation, stencil.time, tracers.plain, self.surface.basis.features)
        known = length * (stencil.divergence - stencil.weights[1:] @ past)
        velocity = stencil.velocity(points)
        guess = stencil.last_gradient(points)
        problem = Problem(basis, points, tracers.weights, known, length, velocity, guess, self._run)
        fit = problem.fit()
        return problem.grown(fit, self._effort.most_features) if self._effort.wants_more(fit) else fit


def _unexplained(fit: Fit) -> float:
    return _typical(fit.residual)


def _typical(values: Array) -> float:
    """The mean size, with the largest hundredth cut down."""
    sizes = np.abs(values)
    return float(np.minimum(sizes, np.partition(sizes, -len(sizes) // 100)[-len(sizes) // 100]).mean())
