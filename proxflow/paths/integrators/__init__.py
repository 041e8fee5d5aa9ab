"""Ways to advance paths by one step. All converge to the law of the same Itô equation."""

from proxflow.errors import RequestError
from proxflow.models.system import System
from proxflow.paths.integrators import euler, exponential, heun, implicit, rk4, tamed
from proxflow.paths.integrators.base import Integrator

_ALL = (
    Integrator("euler", euler.step),
    Integrator("tamed", tamed.step, cost=2),
    Integrator("implicit", implicit.step, cost=8),
    Integrator("heun", heun.step, order=2, cost=1.5),
    Integrator("rk4", rk4.step, order=4, cost=2.5, objection=rk4.objection),
    Integrator("exponential", exponential.step, cost=2, objection=exponential.objection, exact_noise=True),
)
INTEGRATORS = {integrator.name: integrator for integrator in _ALL}


def check_integrator(name: str | None, system: System) -> None:
    if name and (objection := INTEGRATORS[name].objection(system)):
        raise RequestError.at(objection, "integrator")
