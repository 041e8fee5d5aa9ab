"""Tamed Euler: x′ = x + f h / √(1 + |f h / s|²) + g dW. Weak order 1.

A drift that grows faster than the state cannot throw a path further than s, which is half of the state's
size plus the reach of its noise. Hutzenthaler, Jentzen and Kloeden (2012) divide by 1 + |f h|, which would
make the answer depend on the units.
"""

from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update, kicked, moved


def step(system: System, step: Step) -> Update:
    graph = system.graph
    shares = [
        2 * step.h * f / (graph.apply("abs", x) + float(scale))
        for x, f, scale in zip(system.states, system.drift, step.scales, strict=False)
        if scale > 0
    ]
    tamed = step.h / (1 + graph.total(share * share for share in shares)) ** 0.5
    return Update(moved(kicked(system, step, system.states, step.t), system.drift, tamed))
