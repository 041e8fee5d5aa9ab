"""The recursion's own form: squared distance, and the potential plus the interaction with the cloud."""

from functools import cached_property

import numpy as np

from api_schemas.models import GradientModel
from proxflow.densities.stepwise.form import AlongSteps, Form, Steps, Terms
from proxflow.expressions.assembler import Program
from proxflow.requests.scenario import Scenario


class GradientForm(Form):
    def __init__(self, model: GradientModel, scenario: Scenario) -> None:
        self._system, self._beta = scenario.system, model.beta

    def terms(self, steps: Steps) -> Terms:
        old = steps.points[:-1]
        energy = self._potential(old, steps)[0]
        if self._system.mean_field is not None:
            energy += self._interaction.along(old, np.vstack([steps.times, steps.times, steps.fields]))[:, 0]
        return Terms(old, steps.points[1:], self._beta * energy, self._beta / steps.sizes)

    @cached_property
    def _potential(self) -> AlongSteps:
        return AlongSteps(self._system, [self._system.parts["potential"]])

    @cached_property
    def _interaction(self) -> Program:
        assert self._system.mean_field is not None
        return self._system.program(self._system.mean_field.convolve([self._system.parts["interaction"]]))
