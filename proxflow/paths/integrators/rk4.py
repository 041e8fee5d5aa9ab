"""The classical Runge-Kutta method, which is what `srk` becomes with no noise. Order 4, at four evaluations of f."""

from proxflow.models.system import System
from proxflow.paths.integrators.srk import step

__all__ = ["objection", "step"]


def objection(system: System) -> str | None:
    return "`rk4` is for equations with no noise. Use `srk`, `heun` or `euler`." if system.noises else None
