"""Stochastic Heun: an Euler step predicts y, then x′ = x + (f(x, t) + f(y, t + h)) h/2 + g(x, t + h/2) dW.

Weak order 2 with additive noise, and 1 otherwise. g stays at x, since averaging it too would converge
to the Stratonovich equation. See Kloeden and Platen (1992), chapter 15.
"""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, kicked, moved


def step(system: System, step: Step) -> Update:
    start = kicked(system, step, system.states, step.t + step.h / 2)
    ahead = system.at(system.drift, moved(start, system.drift, step.h), step.t + step.h)
    return Update(moved(start, [a + b for a, b in zip(system.drift, ahead, strict=True)], step.h / 2))
