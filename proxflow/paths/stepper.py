"""An integrator's step for one system, assembled for the stepping kernel."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Assembler, Scalars
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import UNIFORM, VARYING, walk
from proxflow.kernels.stepping import Machine
from proxflow.models.system import System
from proxflow.paths.integrators.base import Integrator, Step


class Stepper:
    """The rows of its state are the system's states, then a flag for negative roots if the system has any."""

    def __init__(self, system: System, integrator: Integrator, scales: Array) -> None:
        self.system, self.integrator = system, integrator
        graph = system.graph
        normals = graph.symbols(max(system.noises, len(system.states)))
        step = Step(graph.time, graph.symbol(UNIFORM), normals, scales)
        self._update = update = self.integrator.step(system, step)
        rows, results = list(system.states), list(update.states)
        if system.negative_root is not None:
            rows.append(graph.symbol())
            results.append(graph.apply("max", rows[-1], system.negative_root))
        used = set(walk(results, VARYING))
        normals = [normal for normal in normals if normal in used]
        inputs, size = [*rows, *normals, *update.unknowns], len(update.unknowns)
        slopes = jacobian(update.equations, update.unknowns) if size else []
        newton = [entry for row, value in zip(slopes, update.equations, strict=True) for entry in (*row, value)]
        assembler = Assembler(inputs, size + len(newton), VARYING)
        code = assembler.write(dict(enumerate(results)))
        equation = assembler.write(dict(enumerate(newton, len(inputs) + size)))
        self._scalars = scalars = Scalars(assembler, [step.h, *system.uniform, *update.coefficients])
        self.machine = Machine(code, equation, size, len(normals), assembler.size, scalars.constants, scalars.slots)
        self.rows = len(rows)
        self.cost = 1 + len(code) + 6 * len(normals) + 4 * len(equation) + size**3
        """Roughly, the instructions in one step."""

    @property
    def order(self) -> int:
        return self.integrator.order if self.system.has_additive_noise else 1

    def values(self, times: Array, sizes: Array, field: Array) -> Array:
        """The changing scalars, with a column for each step."""
        inputs = [sizes, times, times + sizes / 2, np.broadcast_to(field[:, None], (len(field), len(times)))]
        if self._update.coefficients_for is not None:
            distinct, which = np.unique(sizes, return_inverse=True)
            inputs.append(np.column_stack([self._update.coefficients_for(float(h)) for h in distinct])[:, which])
        return self._scalars.table(np.vstack(inputs))
