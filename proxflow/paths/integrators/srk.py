"""A stochastic Runge-Kutta method: the classical four stages, of which the last two see the noise increment.

    k₁ = f(x, t),  k₂ = f(x + k₁h/2, t + h/2),  y = x + g(x + k₁h/2, t + h/2) dW,
    k₃ = f(y + k₂h/2, t + h/2),  k₄ = f(y + k₃h, t + h),  x′ = y + (k₁ + 2k₂ + 2k₃ + k₄) h/6

Their weights add up to a half, so the drift feels half of the increment and half of its square, as it does on average
over a true step. That gives weak order 2 with additive noise, and the drift keeps order 4 as the noise vanishes. g is
taken where the drift alone leads in half a step, which does not depend on the noise, as Itô's integral needs.
"""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, moved


def step(system: System, step: Step) -> Update:
    x = system.states
    t = step.t
    h = step.h
    first = system.drift
    middle = moved(x, first, h / 2)
    second = system.at(first, middle, t + h / 2)
    kicks = system.noise_term(step.increments(system), middle, t + h / 2)
    kicked = [state + kick for state, kick in zip(x, kicks, strict=True)]
    third = system.at(first, moved(kicked, second, h / 2), t + h / 2)
    fourth = system.at(first, moved(kicked, third, h), t + h)
    slopes = [a + 2 * (b + c) + d for a, b, c, d in zip(first, second, third, fourth, strict=True)]
    return Update(moved(kicked, slopes, h / 6))
