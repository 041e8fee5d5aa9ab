"""Ways to advance paths by one step. All converge to the law of the same Itô equation."""

from proxflow.integrators import euler, exponential, heun, implicit, rk4, tamed
from proxflow.integrators.base import Integrator

INTEGRATORS = {
    "euler": Integrator(euler.step),
    "tamed": Integrator(tamed.step, cost=2),
    "implicit": Integrator(implicit.step, cost=8),
    "heun": Integrator(heun.step, order=2, cost=1.5),
    "rk4": Integrator(rk4.step, order=4, cost=2.5, objection=rk4.objection),
    "exponential": Integrator(exponential.step, cost=2, objection=exponential.objection, exact_noise=True),
}
