"""Ways to get a density from paths."""

from proxflow.methods.base import Method
from proxflow.methods.mixture.method import MixtureMethod
from proxflow.methods.stepwise.method import StepwiseMethod

METHODS: dict[str, type[Method]] = {
    "mixture": MixtureMethod,
    "stepwise": StepwiseMethod,
    "samples": Method,
}
