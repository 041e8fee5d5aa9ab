"""With no noise, log ρ changes by −∫div f dt along each path, and nothing needs fitting."""

from proxflow.models.jumps import change_of_flux
from proxflow.models.system import System
from proxflow.problem import Problem


def follows_volume(problem: Problem) -> bool:
    """It cannot be used if the flow through some surface changes speed abruptly, which div f does not show."""
    system = problem.system
    return not system.noises and problem.start.density is not None and not problem.jumps(system.drift, change_of_flux)


def with_volume(system: System) -> System:
    """The system with one more state, ∫div f dt."""
    return system.with_integral(system.graph.total(row[i] for i, row in enumerate(system.jacobian)))
