"""The classical Runge-Kutta method, for equations with no noise. Order 4, at four evaluations of f."""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, moved


def step(system: System, step: Step) -> Update:
    x, t, h = system.states, step.t, step.h
    first = system.drift
    second = system.at(first, moved(x, first, h / 2), t + h / 2)
    third = system.at(first, moved(x, second, h / 2), t + h / 2)
    fourth = system.at(first, moved(x, third, h), t + h)
    slopes = [a + 2 * (b + c) + d for a, b, c, d in zip(first, second, third, fourth, strict=True)]
    return Update(moved(x, slopes, h / 6))


def objection(system: System) -> str | None:
    return "`rk4` is for equations with no noise. Use `heun` or `euler`." if system.noises else None
