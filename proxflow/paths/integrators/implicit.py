"""Split-step backward Euler: y = x + f(y, t + h) h, then x′ = y + g(y, t) dW. Weak order 1.

It is stable at any step for a dissipative drift (Higham, Mao and Stuart, 2002).
A step costs a few d×d solves for each path.
"""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, kicked, moved


def step(system: System, step: Step) -> Update:
    ends = system.graph.symbols(len(system.states))
    reached = moved(system.states, system.at(system.drift, ends, step.t + step.h), step.h)
    equations = [end - value for end, value in zip(ends, reached, strict=True)]
    return Update(kicked(system, step, ends, step.t), ends, equations)
