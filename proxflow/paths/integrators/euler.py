"""Euler-Maruyama: x′ = x + f h + g dW. Weak order 1, at one evaluation of f and g.

See Kloeden and Platen (1992), chapter 14.
"""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, kicked, moved


def step(system: System, step: Step) -> Update:
    return Update(moved(kicked(system, step, system.states, step.t), system.drift, step.h))
