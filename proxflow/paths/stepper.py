"""An integrator's step for one system, assembled for the stepping kernel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Assembler, Scalars, tape_cost
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import UNIFORM, VARYING, Node, substitute, walk
from proxflow.kernels.machine import CLOCKS, Machine, Tapes
from proxflow.models.system import System
from proxflow.paths.integrators.base import Integrator, Step, Update
from proxflow.paths.local.own_step import Care, OwnStep, off_edges

_NOISE_COST, _OWN_STEP_COST = 6, 40
"""Of one normal number, and of keeping a lane's own clock, in simple instructions."""
_NEWTON_ITERATIONS = 4


class _Move(NamedTuple):
    update: Update
    marks: list[Node]
    """The rows that follow the states."""
    flag: Node


class Stepper:
    """The rows of its state are the system's states, then a flag for negative roots if the system has any."""

    def __init__(self, system: System, integrator: Integrator, scales: Array, care: Care | None = None) -> None:
        self.system, self.integrator, self.care = system, integrator, care or Care()
        graph = system.graph
        self._step = Step(
            graph.time,
            graph.symbol(UNIFORM),
            graph.symbols(max(system.noises, len(system.states))),
            graph.symbols(2),
            scales,
        )
        self._fineness, self._clocks = graph.symbol(UNIFORM), graph.symbols(CLOCKS)
        self._rows, self._marks = list(system.states), []
        if system.negative_root is not None:
            self._rows.append(graph.symbol())
            self._marks.append(graph.greatest(self._rows[-1], system.negative_root * off_edges(system, self.care)))
        self._update = integrator.step(system, self._step)
        self._assemble(*self._moves())

    @property
    def rows(self) -> int:
        return len(self._rows)

    @property
    def order(self) -> int:
        """Of the bias."""
        return min(self.integrator.order, 4 if not self.system.noises else 2 if self.system.has_additive_noise else 1)

    def values(self, times: Array, sizes: Array, fineness: float, field: Array) -> Array:
        """The changing scalars, with a column for each step."""
        constant = np.r_[field, fineness][:, None]
        inputs = [sizes, times, times + sizes / 2, np.broadcast_to(constant, (len(constant), len(times)))]
        if self._update.coefficients_for is not None:
            distinct, which = np.unique(sizes, return_inverse=True)
            inputs.append(np.column_stack([self._update.coefficients_for(float(h)) for h in distinct])[:, which])
        return self._scalars.table(np.vstack(inputs))

    def _moves(self) -> tuple[_Move, _Move | None, Node]:
        """The step that all paths share, a path's own step, and the longest that this may be."""
        system, graph, step, care = self.system, self.system.graph, self._step, self.care
        if not care.edges and care.hazards is None:
            return _Move(self._update, self._marks, graph.zero), None, graph.zero
        time, size, middle, whole = self._clocks
        rule = OwnStep(system, care, self.integrator, step, whole, self._fineness)
        alarm, longest, (update, again) = rule.alarm(self._update.states), rule.longest(), rule.update()
        own = {graph.time: time, step.h: size, graph.middle: middle}
        own |= zip(update.unknowns, self._update.unknowns, strict=True)
        longest, again, *parts = substitute([longest, again, *update.states, *update.equations], own)
        count = len(update.states)
        update = replace(self._update, states=parts[:count], equations=parts[count:])
        return _Move(self._update, self._marks, alarm), _Move(update, substitute(self._marks, own), again), longest

    def _assemble(self, shared: _Move, own: _Move | None, longest: Node) -> None:
        graph, unknowns, size = self.system.graph, self._update.unknowns, len(self._update.unknowns)
        used = set(walk([*shared.update.states, *(own.update.states if own else ())], VARYING))
        normals = [normal for normal in (*self._step.normals, *self._step.spares) if normal in used]
        inputs = [*self._rows, graph.symbol(), *normals, *self._clocks, *unknowns]
        assembler = Assembler(inputs, size * (size + 2), VARYING)

        def write(move: _Move) -> Tapes:
            slopes = jacobian(move.update.equations, unknowns) if size else []
            newton = [entry for row, end in zip(slopes, move.update.equations, strict=True) for entry in (*row, end)]
            code = assembler.write(dict(enumerate([*move.update.states, *move.marks, *([move.flag] if own else [])])))
            return Tapes(code, assembler.write(dict(enumerate(newton, len(inputs) + size))))

        together = write(shared)
        alone, pace = (write(own) if own else together), assembler.write({self.rows: longest})
        uniform = [self._step.h, *self.system.uniform, self._fineness, *self._update.coefficients]
        self._scalars = scalars = Scalars(assembler, uniform)
        layout = (self.rows, len(normals), size, assembler.size)
        self.machine = Machine(together, alone, pace, own is not None, *layout, scalars.constants, scalars.slots)
        self.cost = 1 + _NOISE_COST * len(normals) + _cost(together, size)
        """Roughly, the simple instructions in one shared step."""
        self.own_cost = _OWN_STEP_COST + 2 * _NOISE_COST * len(normals) + _cost(alone, size) + tape_cost(pace)


def _cost(tapes: Tapes, unknowns: int) -> int:
    return tape_cost(tapes.code) + _NEWTON_ITERATIONS * (tape_cost(tapes.equation) + unknowns**3 + 4 * unknowns)
