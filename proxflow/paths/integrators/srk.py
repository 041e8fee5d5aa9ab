"""A stochastic Runge-Kutta method: the classical four stages, of which the last two see the step's kick.

Their weights add up to a half, so the drift feels half of the kick and half of its square, as it does on average
over a true step. That gives weak order 2 with additive noise, and the drift keeps order 4 as the noise vanishes.
g is taken where the drift alone leads in half a step, which does not depend on the noise, as Itô's integral needs.
"""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, moved


def step(system: System, step: Step) -> Update:
    x, t, h = system.states, step.t, step.h
    first = system.drift
    middle = moved(x, first, h / 2)
    second = system.at(first, middle, t + h / 2)
    kicks = system.noise_term(step.increments(system), middle, t + h / 2)
    kicked = [state + kick for state, kick in zip(x, kicks, strict=True)]
    third = system.at(first, moved(kicked, second, h / 2), t + h / 2)
    fourth = system.at(first, moved(kicked, third, h), t + h)
    slopes = [a + 2 * (b + c) + d for a, b, c, d in zip(first, second, third, fourth, strict=True)]
    return Update(moved(kicked, slopes, h / 6))
