"""The exact transition of dx = (Ax + b(t)) dt + B dW: x′ = x + Φ f(x, t + h/2) + √Q ξ.

Φ is the integral of exp(As) over the step and Q is the covariance that the step adds. There is no bias at
any step, however stiff A is, as long as b is constant between its jumps. A step costs two d×d products.
See Särkkä and Solin (2019), chapter 6.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import CONSTANT, UNIFORM, Node
from proxflow.laws.gaussians import square_root
from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update
from proxflow.paths.integrators.exact_levels import LinearSde, has_flat_levels


def step(system: System, step: Step) -> Update:
    graph = system.graph
    size = len(system.states)
    linear = LinearSde(system)

    def coefficients_for(sizes: Array) -> Array:
        found = linear.over(sizes)
        rows = np.concatenate([found.integral, square_root(found.added)], axis=2).reshape(len(sizes), -1)
        return np.c_[rows, [linear.bridge_variances(one) if linear.faces else [] for one in sizes.tolist()]].T

    inputs = [*system.at(system.drift, system.states, step.t + step.h / 2), *step.normals[:size]]
    rows = [graph.symbols(2 * size, UNIFORM) for _ in range(size)]
    states = [
        x + graph.total(coefficient * value for coefficient, value in zip(row, inputs, strict=True))
        for x, row in zip(system.states, rows, strict=True)
    ]
    variances = dict(zip(linear.faces, graph.symbols(len(linear.faces), UNIFORM), strict=True))
    coefficients = [*(entry for row in rows for entry in row), *variances.values()]
    stiff = bool(linear.faces) and linear.fastest_rate * linear.step > 1
    return Update(states, [], [], coefficients, coefficients_for, variances, _noise_directions(linear), stiff)


def _noise_directions(linear: LinearSde) -> dict[Node, Array]:
    if not linear.faces or not linear.step:
        return {}
    rows = -linear.slopes @ square_root(linear.over(np.array([linear.step])).added[0])
    return {face: row / np.linalg.norm(row) for face, row in zip(linear.faces, rows, strict=True) if row.any()}


def objection(system: System) -> str | None:
    rules = system.rules
    if rules.alters or rules.interrupts or rules.remembers or not has_flat_levels(system):
        return (
            "`exponential` does not follow a path within a step, as walls, rates, curved levels, extremes and events "
            "with a `then` or a `record` need. Use `implicit`."
        )
    if system.is_linear and system.mean_field is None:
        entries = [*system.amplitudes, *(entry for row in system.jacobian for entry in row)]
        if all(entry.rank == CONSTANT for entry in entries):
            hidden = "`exponential` cannot tell whether a level was crossed, since the states swing within its step."
            return hidden if rules.levels and LinearSde(system).hides_crossings() else None
    return "`exponential` is for a drift Ax + b(t) and a diffusion B, with constant A and B. Use `implicit`."
