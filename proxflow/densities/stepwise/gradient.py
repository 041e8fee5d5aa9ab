"""The recursion's own form: squared distance, and the potential plus the interaction with the cloud."""

from functools import cached_property

from api_schemas.models import GradientModel
from proxflow.densities.stepwise.form import AlongSteps, Form, Steps, Terms
from proxflow.requests.scenario import Scenario


class GradientForm(Form):
    """The `Form` of a `gradient` model."""

    def __init__(self, model: GradientModel, scenario: Scenario) -> None:
        self._system = scenario.system
        self._beta = model.beta

    def terms(self, steps: Steps) -> Terms:
        old = steps.points[:-1]
        return Terms(old, steps.points[1:], self._beta * self._energy(old, steps)[0], self._beta / steps.sizes)

    @cached_property
    def _energy(self) -> AlongSteps:
        energy = self._system.energy
        assert energy
        return AlongSteps(self._system, [energy.own + energy.pairs])
