"""Ways to advance paths by one step. All converge to the law of the same Itô equation."""

from proxflow.errors import RequestError
from proxflow.models.system import System
from proxflow.paths.integrators import euler, exponential, heun, implicit, rk4, srk, tamed
from proxflow.paths.integrators.base import Integrator

_ALL = (
    Integrator("euler", euler.step),
    Integrator("tamed", tamed.step),
    Integrator("implicit", implicit.step, evaluations=4, stiff=True),
    Integrator("heun", heun.step, order=2, evaluations=2, resolution=0.1),
    Integrator("srk", srk.step, order=4, evaluations=4, resolution=0.25),
    Integrator("rk4", rk4.step, order=4, evaluations=4, resolution=0.25, objection=rk4.objection),
    Integrator("exponential", exponential.step, order=2, objection=exponential.objection, exact_noise=True),
)
INTEGRATORS = {integrator.name: integrator for integrator in _ALL}


def check_integrator(name: str | None, system: System) -> None:
    if name and (objection := INTEGRATORS[name].objection(system)):
        raise RequestError.at(objection, "integrator")
