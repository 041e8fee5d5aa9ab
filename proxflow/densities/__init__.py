"""Ways to get a density from paths."""

from collections.abc import Callable

from proxflow.densities.method import Method
from proxflow.densities.mixture import MixtureMethod
from proxflow.densities.samples import SamplesMethod
from proxflow.densities.stepwise.method import StepwiseMethod
from proxflow.requests.scenario import Scenario

METHODS: dict[str, Callable[[Scenario], Method]] = {
    "mixture": MixtureMethod,
    "stepwise": StepwiseMethod,
    "samples": SamplesMethod,
    "grid": SamplesMethod,  # For what its grid leaves to the paths.
}
