"""A Langevin system, with a cost that charges for leaving the motion that the force alone would give.

From (q, p) to (q̃, p̃) it is |p̃ − p + h∇V(q)|² + 12 |(q̃ − q)/h − (p̃ + p)/2|². The energy is the drag
potential, and γh stands for h in the exponent. All of it is in units of the given length and time.
"""

import math
from functools import cached_property

import numpy as np

from api_schemas.methods import StepwiseMethod
from api_schemas.models import LangevinModel
from proxflow.common.arrays import Array
from proxflow.densities.stepwise.form import AlongSteps, Form, Steps, Terms, refusal
from proxflow.expressions.calculus import gradient
from proxflow.requests.scenario import Scenario


class KineticForm(Form):
    """The `Form` of a `langevin` model."""

    def __init__(self, model: LangevinModel, scenario: Scenario) -> None:
        if not scenario.system.noises:
            raise refusal("a friction above zero", "model", "friction")
        options = scenario.request.method
        assert isinstance(options, StepwiseMethod)
        self._model = model
        self._system = scenario.system
        self._count = len(model.positions)
        self._length = np.float64(options.length_scale)
        self._time = np.float64(options.time_scale)
        self._speed = self._length / self._time

    def terms(self, steps: Steps) -> Terms:
        n = self._count
        h = steps.sizes[:, None, None]
        # Positions count from a point of the cloud, since q/h would otherwise swamp their differences.
        q = steps.points[:, :n] - steps.points[:1, :n, :1]
        p = steps.points[:, n:]
        values = self._values(steps.points[:-1], steps)
        pull = values[1:].transpose(1, 0, 2)
        old = np.concatenate([p[:-1] - h * pull, math.sqrt(12) * (q[:-1] / h + p[:-1] / 2)], axis=1)
        new = np.concatenate([p[1:], math.sqrt(12) * (q[1:] / h - p[1:] / 2)], axis=1)
        stiffness = self._model.beta * self._speed**2 / (self._model.friction * steps.sizes)
        return Terms(old / self._speed, new / self._speed, self._model.beta * values[0], stiffness)

    def coordinates(self, points: Array, time: float) -> Array:
        return points[self._count :] / self._speed

    def log_stretch(self, points: Array) -> float:
        return self._count * float(np.log(self._time) - 2 * np.log(self._length))

    def log_cost_stretch(self, size: float) -> float:
        return self._count * float(np.log(math.sqrt(12) * self._time / size))

    @cached_property
    def _values(self) -> AlongSteps:
        parts = self._system.parts
        pull = gradient(parts["potential"], self._system.states[: self._count])
        return AlongSteps(self._system, [parts["drag_potential"], *pull])
