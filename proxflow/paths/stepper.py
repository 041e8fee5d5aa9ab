"""An integrator's step for one system, assembled for the stepping kernel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Assembler, Scalars, Table, tape_cost
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import UNIFORM, VARYING, Node, substitute, walk
from proxflow.kernels.machine import CLOCKS, Machine, Tapes
from proxflow.models.system import System
from proxflow.paths.events.crossings import Move
from proxflow.paths.events.instants import Instants
from proxflow.paths.events.ledger import Ledger
from proxflow.paths.events.network import NO_CHANGES, network_of, stoichiometry
from proxflow.paths.events.quiet import has_quiet_steps, quiet_step
from proxflow.paths.events.rates import Rates
from proxflow.paths.events.singular import levels_on_edges
from proxflow.paths.events.step import EventStep
from proxflow.paths.integrators.base import Integrator, Step, Update
from proxflow.paths.local.rejection import StepRejection
from proxflow.paths.local.substep import Substep, Substepping, off_edges

_NOISE_COST = 6
"""The cost of one normal number, in simple instructions."""
_SUBSTEP_COST = 40
"""The cost of keeping a lane's own clock through a substep."""
_NEWTON_ITERATIONS = 4
"""The number that is assumed in the cost of an implicit step."""
_FIRST_OTHER_STREAM = 2**20
"""The random numbers that are no Wiener increments have streams from here on, clear of every noise's."""


class _Move(NamedTuple):
    """One kind of step as expressions, with the flag that asks for a substep or a shorter one."""

    update: Update
    marks: list[Node]
    """The rows that follow the states."""
    flag: Node
    taken: dict[Node, Node]
    """The size and the normal numbers of a step that may end early, or the bounds of a quiet one."""


class _Assembled(NamedTuple):
    """The tapes and their costs, which paths that take no step never need."""

    machine: Machine
    scalars: Table
    cost: int
    substep_cost: int


class Stepper:
    """The tapes of one step: shared, quiet, and a path's own substep.

    The rows of its state are the system's states, the `ledger`, and marks for unresolved features, tables and roots.
    """

    def __init__(
        self, system: System, integrator: Integrator, scales: Array, substepping: Substepping | None = None
    ) -> None:
        self.system = system
        self.integrator = integrator
        self.substepping = substepping or Substepping()
        graph = system.graph
        self._step = Step(
            graph.time,
            graph.symbol(UNIFORM),
            graph.symbols(max(system.noises, len(system.states))),
            graph.symbols(2),
            scales,
        )
        self._fineness = graph.symbol(UNIFORM)
        self._clocks = graph.symbols(CLOCKS)
        self.ledger = Ledger(system)
        self.instants = Instants(system, self.ledger) if system.rules else None
        self._singular = levels_on_edges(system, self.substepping.edges)
        self._exponentials = {gap: graph.symbol() for gap in system.rules.noise_directions}
        self._rows = [*system.states, *self.ledger.rows]
        self._marks = []
        self.unresolved_row = len(self._rows) if self.substepping.narrow_features else None
        """It marks the paths that may have passed over a narrow feature."""
        self._rows += graph.symbols(bool(self.substepping.narrow_features))
        self.table_rows = {name: row for row, name in enumerate(system.beyond_tables, len(self._rows))}
        """Each is positive on the paths that have gone beyond a table's ends."""
        for excess in system.beyond_tables.values():
            self._rows.append(graph.symbol())
            self._marks.append(graph.greatest(self._rows[-1], excess))
        if system.negative_root is not None:
            self._rows.append(graph.symbol())
            self._marks.append(
                graph.greatest(self._rows[-1], system.negative_root * off_edges(system, self.substepping))
            )

    @cached_property
    def _update(self) -> Update:
        return self.integrator.step(self.system, self._step)

    @cached_property
    def _assembled(self) -> _Assembled:
        return self._assemble(*self._moves())

    @property
    def machine(self) -> Machine:
        return self._assembled.machine

    @property
    def scalars(self) -> Table:
        """Gives those that change from step to step."""
        return self._assembled.scalars

    @property
    def cost(self) -> int:
        """Roughly, the simple instructions in one shared step."""
        return self._assembled.cost

    @property
    def substep_cost(self) -> int:
        return self._assembled.substep_cost

    @property
    def rows(self) -> int:
        return len(self._rows)

    @property
    def order(self) -> int:
        """The weak order: the bias falls like the step to this power."""
        system = self.system
        rules = self.system.rules
        if system.mean_field:  # It is held through each step.
            return 1
        if not system.is_random:
            return self.integrator.order
        return min(self.integrator.order, 2 if system.has_additive_noise and not rules.noise_directions else 1)

    def state_of(self, points: Array, counts: Sequence[Array | float], firsts: Sequence[Array | float]) -> Array:
        """The rows of moving paths at these points, on which each event has fired so often since its first time."""
        state = np.zeros((self.rows, points.shape[1]))
        ledger = self.ledger
        state[: len(points)] = points
        for event, count, first in zip(self.system.rules.events, counts, firsts, strict=True):
            state[ledger.row(ledger.counts[event])] = count
            state[ledger.row(ledger.firsts[event])] = first
        if ledger.moving in ledger.rows:
            state[ledger.row(ledger.moving)] = 1
        return state

    def inputs(self, times: Array, sizes: Array, fineness: float) -> tuple[Array, Array]:
        """Those of `scalars`, with a column for each step, and the view of them that is left for the mean field."""
        last = len(self.system.uniform) + 1
        inputs = np.empty((last + 1 + len(self._update.coefficients), len(times)))
        inputs[0] = sizes
        inputs[1] = times
        inputs[2] = times + sizes / 2
        inputs[last] = fineness
        if self._update.coefficients_for is not None:
            distinct, which = np.unique(sizes, return_inverse=True)
            inputs[last + 1 :] = self._update.coefficients_for(distinct)[:, which]
        return inputs, inputs[3:last]

    @property
    def changing(self) -> int:
        """How many numbers `inputs` and `scalars` work with for each step."""
        return len(self.machine.slots) + len(self.system.uniform) + 4 * len(self._update.coefficients)

    def _moves(self) -> tuple[_Move, _Move | None, Node]:
        """The step that all paths share, a path's substep, and the longest that this may be."""
        system = self.system
        graph = self.system.graph
        step = self._step
        substepping = self.substepping
        time, size, middle, whole = self._clocks
        alarm = graph.zero
        longest = whole
        update = self._update
        reject = graph.zero
        if careful := bool(substepping.edges or substepping.steep_regions or substepping.narrow_features):
            substep = Substep(system, substepping, self.integrator, step, whole, self._fineness)
            alarm = substep.is_needed(self._update.states)
            longest = substep.longest()
            update, reject = substep.update()
        shared = self._with_events(self._update, alarm, alone=False)
        if not careful and not system.rules.interrupts:
            return shared, None, graph.zero
        if system.rules.rated:
            longest = graph.least(longest, Rates(system, self.ledger).wait())
        move = self._with_events(update, reject, alone=True)
        own = {graph.time: time, step.h: size, graph.middle: middle}
        own |= zip(update.unknowns, self._update.unknowns, strict=True)
        groups = [
            move.update.states,
            update.equations,
            move.marks,
            [move.flag, graph.where(self.ledger.moving, longest, whole)],
        ]
        states, equations, marks, (reject, longest), taken = (
            substitute(group, own) for group in [*groups, list(move.taken.values())]
        )
        update = replace(self._update, states=states, equations=equations)
        return shared, _Move(update, marks, reject, dict(zip(move.taken, taken, strict=True))), longest

    def _with_events(self, update: Update, flag: Node, alone: bool) -> _Move:
        system = self.system
        graph = self.system.graph
        step = self._step
        flag, marks = self._with_rejection(update, flag, self._clocks[3] if alone else step.h)
        if not system.rules:
            return _Move(update, marks, flag, {})
        move = self._move(update)
        ending = EventStep(move, self.ledger, self._exponentials, alone, self.substepping.coarse).ending()
        flag = graph.where(self.ledger.moving, flag, graph.zero)
        taken = {}
        if alone and any(event.level and event.resets for event in system.rules.events):
            taken = {self._clocks[1]: ending.size, **dict(zip(step.normals, ending.normals, strict=False))}
        flag = graph.where(flag, flag, -ending.fault) if alone else flag + ending.alarm
        count = len(system.states)
        return _Move(replace(update, states=ending.rows[:count]), [*ending.rows[count:], *marks], flag, taken)

    def _with_rejection(self, update: Update, flag: Node, whole: Node) -> tuple[Node, list[Node]]:
        """The flag and the marks, with what the step may pass over."""
        if not self.substepping.narrow_features or self.unresolved_row is None:
            return flag, self._marks
        rejection = StepRejection(
            self.system, self.substepping.narrow_features, self._step, self._fineness, self.ledger.is_watched
        )
        reject, unresolved = rejection.judge(update.states, whole)
        flag += reject
        mark = flag.graph.greatest(self._rows[self.unresolved_row], unresolved * self.ledger.moving)
        return flag, [mark, *self._marks]

    def _move(self, update: Update) -> Move:
        stiff = self.integrator.stiff or update.stiff
        return Move(self.system, self._step, update.states, stiff, self._singular, update.variances)

    def _quiet(self, shared: _Move) -> _Move | None:
        if self._singular or not has_quiet_steps(self.system.rules):
            return None
        states, bounds = quiet_step(self._move(self._update), self.ledger, self._exponentials)
        marks = [*self.ledger.rows, *shared.marks[len(self.ledger.rows) :]]
        return _Move(replace(self._update, states=states), marks, shared.flag, bounds)

    def _streams(self, channels: list[Node]) -> Array:
        """Jobs with one seed then share each noise, though one of them may give another the amplitude 0."""
        normals = self._step.normals
        found = dict(
            zip(normals, range(len(normals)) if self.integrator.exact_noise else self.system.channels, strict=False)
        )
        others = enumerate([*self._step.spares, *self._exponentials.values(), *normals], _FIRST_OTHER_STREAM)
        found = {symbol: stream for stream, symbol in others} | found
        return np.array([found[symbol] for symbol in channels], np.int64)

    def _assemble(self, shared: _Move, own: _Move | None, longest: Node) -> _Assembled:
        graph = self.system.graph
        unknowns = self._update.unknowns
        size = len(self._update.unknowns)
        moves = [shared, own] if own else [shared]
        used = set(walk([node for move in moves for node in (*move.update.states, *move.marks)], VARYING))
        normals = [normal for normal in (*self._step.normals, *self._step.spares) if normal in used]
        noise_directions = {
            symbol: dict(
                zip(
                    self._step.normals,
                    (self.system.rules.noise_directions | self._update.noise_directions)[gap],
                    strict=False,
                )
            )
            for gap, symbol in self._exponentials.items()
        }
        channels = [*normals, *noise_directions]
        inputs = [*self._rows, graph.symbol(), *channels, *self._clocks, *unknowns]
        is_plain = not (
            self._marks or self.substepping.edges or self.substepping.steep_regions or self.substepping.narrow_features
        )
        changes = stoichiometry(self.system) if is_plain else NO_CHANGES
        assembler = Assembler(inputs, max(size * (size + 2), len(changes)), VARYING)

        def write(move: _Move) -> Tapes:
            slopes = jacobian(move.update.equations, unknowns) if size else []
            newton = [entry for row, end in zip(slopes, move.update.equations, strict=True) for entry in (*row, end)]
            results = dict(enumerate([*move.update.states, *move.marks, *([move.flag] if own else [])]))
            code = assembler.write(results | {inputs.index(x): value for x, value in move.taken.items() if x in inputs})
            return Tapes(code, assembler.write(dict(enumerate(newton, len(inputs) + size))))

        together = write(shared)
        quiet = self._quiet(shared)
        quiet_tapes = write(quiet) if quiet else Tapes(together.code[:0], together.equation)
        alone = write(own) if own else together
        longest_tape = assembler.write({self.rows: longest})
        network = network_of(self.system, self.ledger, changes, assembler, len(inputs))
        uniform = [self._step.h, *self.system.uniform, self._fineness, *self._update.coefficients]
        scalars = Scalars(assembler, uniform)
        layout = (
            self.rows,
            len(channels),
            self._streams(channels),
            size,
            assembler.size,
            scalars.constants,
            scalars.slots,
            graph.tables,
        )
        rows = np.array([[direction.get(z, 0.0) for z in normals] for direction in noise_directions.values()]).reshape(
            len(noise_directions), len(normals)
        )
        manner = bool(own and own.taken), self.system.is_pure_jump, network
        machine = Machine(together, quiet_tapes, alone, longest_tape, own is not None, *layout, rows, *manner)
        cost = 1 + _NOISE_COST * len(channels) + _cost(quiet_tapes if quiet else together, size)
        own_tapes = _cost(alone, size) + tape_cost(longest_tape)
        if len(changes):
            own_tapes = tape_cost(network.code) + 3 * len(changes) + int(np.count_nonzero(changes))
        substep_cost = _SUBSTEP_COST + 2 * _NOISE_COST * len(channels) + own_tapes
        return _Assembled(machine, scalars.table, cost, substep_cost)


def _cost(tapes: Tapes, unknowns: int) -> int:
    return tape_cost(tapes.code) + _NEWTON_ITERATIONS * (tape_cost(tapes.equation) + unknowns**3 + 4 * unknowns)
