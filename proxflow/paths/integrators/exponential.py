"""The exact transition of dx = (Ax + b(t)) dt + B dW: x′ = x + Φ f(x, t + h/2) + √Q ξ.

Φ is the integral of exp(As) over the step and Q is the covariance that the step adds. There is no bias at
any step, however stiff A is, as long as b is constant between its jumps. A step costs two d×d products.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import CONSTANT, UNIFORM
from proxflow.laws.gaussians import square_root
from proxflow.laws.transitions import transitions
from proxflow.models.system import System
from proxflow.paths.integrators.base import Step, Update


def step(system: System, step: Step) -> Update:
    graph, size = system.graph, len(system.states)
    matrix = np.array([[entry.value for entry in row] for row in system.jacobian])
    amplitude = np.array([[entry.value for entry in row] for row in system.diffusion]).reshape(size, -1)

    def coefficients_for(sizes: Array) -> Array:
        shape = (len(sizes), size, size)
        found = transitions(np.broadcast_to(matrix, shape), np.broadcast_to(amplitude @ amplitude.T, shape), sizes)
        return np.concatenate([found.integral, square_root(found.added)], axis=2).reshape(len(sizes), -1).T

    inputs = [*system.at(system.drift, system.states, step.t + step.h / 2), *step.normals[:size]]
    rows = [graph.symbols(2 * size, UNIFORM) for _ in range(size)]
    states = [
        x + graph.total(coefficient * value for coefficient, value in zip(row, inputs, strict=True))
        for x, row in zip(system.states, rows, strict=True)
    ]
    return Update(states, coefficients=[entry for row in rows for entry in row], coefficients_for=coefficients_for)


def objection(system: System) -> str | None:
    if system.rules:
        return "`exponential` does not follow a path within a step, as walls and events need. Use `implicit`."
    if system.is_linear and system.mean_field is None:
        entries = [*system.amplitudes, *(entry for row in system.jacobian for entry in row)]
        if all(entry.rank == CONSTANT for entry in entries):
            return None
    return "`exponential` is for a drift Ax + b(t) and a diffusion B, with constant A and B. Use `implicit`."
