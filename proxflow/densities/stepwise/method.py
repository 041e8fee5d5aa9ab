"""The `stepwise` method: checks that the recursion can take a scenario, and picks its form."""

from collections.abc import Callable
from typing import Any

from api_schemas import methods as schemas
from proxflow.densities.method import PATH_COPIES, Simulation
from proxflow.densities.stepwise.form import Form, refusal
from proxflow.densities.stepwise.gradient import GradientForm
from proxflow.densities.stepwise.kinetic import KineticForm
from proxflow.densities.stepwise.lamperti import LampertiForm
from proxflow.densities.stepwise.linear import LinearForm
from proxflow.densities.stepwise.recursion import Recursion
from proxflow.errors import RequestError
from proxflow.requests.counts import check_limit
from proxflow.requests.scenario import Scenario

FORMS: dict[str, Callable[[Any, Scenario], Form]] = {
    "gradient": GradientForm,
    "linear": LinearForm,
    "sde": LampertiForm,
    "langevin": KineticForm,
}


class StepwiseMethod:
    """The `Method` that refuses what the recursion cannot take."""

    def __init__(self, scenario: Scenario) -> None:
        self.system = scenario.system
        self.copies = PATH_COPIES
        assert isinstance(scenario.request.method, schemas.StepwiseMethod)
        self.options = scenario.request.method
        model = scenario.request.model
        check_limit(scenario.particles, scenario.limits.max_stepwise_particles, "particles for `stepwise`", "particles")
        for name in ("boundaries", "events", "averages"):
            if getattr(model, name):
                raise refusal(f"a model with no `{name}`", "model", name)
        if not scenario.start.has_density:
            raise refusal("a start that has a density, with some spread in every direction", "initial")
        if scenario.particles < scenario.system.dimension + 2:
            raise refusal("at least two more particles than there are states", "particles")
        for name in ("length_scale", "time_scale"):
            if getattr(self.options, name) != 1 and model.type != "langevin":
                raise RequestError.at("Applies only to `langevin` models.", "method", name)
        if model.type not in FORMS:
            raise refusal("another type of model", "model", "type")
        self.form = FORMS[model.type](model, scenario)

    def follow(self, simulation: Simulation) -> Recursion:
        return Recursion(simulation, self.options, self.form)
