"""Turns nodes into tapes for `kernels.tape`, and runs them on arrays.

A tape is the program of a register machine. Registers are allocated in one pass, and freed at their last use.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import CONSTANT, UNIFORM, VARYING, Node, walk
from proxflow.kernels import tape

_OPCODE = {name: code for code, name in enumerate(tape.OPCODES)} | {"quotient": tape.DIVIDE}
_Instruction = tuple[str, list[Node | int]]
"""An operation and its operands. A node stands for a register, and an integer for a scalar's slot."""
_NO_SLOTS = np.empty(0, np.uint32)
_NO_VALUES = np.empty((0, 0))


class Assembler:
    """Writes tapes that share their registers and scalars.

    `inputs` take the first registers, and the `reserved` ones after them are for results. Nodes under `rank`
    are not computed on the tape: they are scalars, which the caller supplies in the order of `scalars`.
    """

    def __init__(self, inputs: Sequence[Node], reserved: int, rank: int) -> None:
        self._inputs = {node: register for register, node in enumerate(inputs)}
        self._rank = rank
        self._first_free = self.size = len(inputs) + reserved
        self.scalars: dict[Node, int] = {}

    def write(self, results: Mapping[int, Node]) -> Array:
        """A tape that leaves each node in the given register, which may be an input's."""
        if not results:
            return np.empty((0, tape.WIDTH), np.uint32)
        steps = self._select(list(results.values()))
        last_use = {operand: index for index, (_, operands) in enumerate(steps.values()) for operand in operands}
        last_use |= dict.fromkeys(results.values(), len(steps))
        busy_until = {register: last_use.get(node, -1) for node, register in self._inputs.items()}
        wanted = {node: register for register, node in results.items()}
        home = dict(self._inputs)
        free = list[int]()
        top = self._first_free
        code = []
        for index, (node, (op, operands)) in enumerate(steps.items()):
            if node in wanted and busy_until.get(wanted[node], -1) < index + (_OPCODE[op] <= tape.FILL):
                home[node] = wanted[node]
            elif free:
                home[node] = free.pop()
            else:
                home[node] = top
                top = top + 1
            places = [home[operand] if isinstance(operand, Node) else operand for operand in operands]
            code.append([_OPCODE[op], home[node], *places])
            for operand in dict.fromkeys(operands):
                if isinstance(operand, Node) and last_use[operand] == index and home[operand] >= self._first_free:
                    free.append(home[operand])
        self.size = max(self.size, top)
        code += [[tape.COPY, to, home[node]] for to, node in results.items() if home[node] != to]
        return np.array([line + [0] * (tape.WIDTH - len(line)) for line in code], np.uint32).reshape(-1, tape.WIDTH)

    def constants(self) -> Array:
        """The scalars' values, with zeros for those that are not constant."""
        return np.array([node.value for node in self.scalars], float)

    def _select(self, roots: list[Node]) -> dict[Node, _Instruction]:
        """The instruction for each node that needs a register, in the order of execution."""
        # Results come last, so that most can overwrite the state that they replace.
        order = walk([*(arg for root in roots for arg in root.args), *roots], self._rank)
        counts = Counter([*roots, *(arg for node in order for arg in node.args)])
        fused = {node: product for node in order if (product := self._fusable(node, counts))}
        absorbed = set(fused.values())
        steps: dict[Node, _Instruction] = {}
        for node in [*order, *(root for root in roots if root.rank < self._rank)]:
            if node in self._inputs or node in absorbed:
                continue
            instruction = self._instruction(node, fused.get(node))
            for operand in instruction[1]:
                if isinstance(operand, Node) and operand.rank < self._rank:
                    steps.setdefault(operand, self._instruction(operand, None))
            steps.setdefault(node, _widened(instruction, steps, counts))
        return steps

    def _fusable(self, node: Node, counts: Counter[Node]) -> Node | None:
        """A product that only this sum uses, so that one pass over the lanes can do both."""
        for arg in node.args[::-1] if node.op == "add" else ():
            alone = arg.op == "multiply" and arg.rank >= self._rank and counts[arg] == 1
            if alone and (arg.args[0].rank < self._rank or node.args[0].rank >= self._rank):
                return arg
        return None

    def _instruction(self, node: Node, product: Node | None) -> _Instruction:
        if node.rank < self._rank:
            return "fill", [self._operand(node)]
        if product is not None:
            other = node.args[0] if node.args[1] is product else node.args[1]
            factor, rest, term = (self._operand(part) for part in (*product.args, other))
            op = "scale_shift" if isinstance(term, int) else "scale_add"
            return op if isinstance(factor, int) else "multiply_add", [factor, rest, term]
        if node.op in ("add", "multiply") and node.args[0].rank < self._rank:
            return "shift" if node.op == "add" else "scale", [self._operand(node.args[0]), node.args[1]]
        return node.op, list(node.args)

    def _operand(self, node: Node) -> Node | int:
        return node if node.rank >= self._rank else self.scalars.setdefault(node, len(self.scalars))


def _widened(instruction: _Instruction, steps: dict[Node, _Instruction], counts: Counter[Node]) -> _Instruction:
    """s·a + b takes over an earlier instruction that only it uses, since loads and stores are what a tape costs."""
    op, operands = instruction
    if op == "scale_add":
        for place, earlier, joined in ((2, "scale_add", "scale_add_twice"), (1, "multiply", "scale_multiply_add")):
            node = operands[place]
            if isinstance(node, Node) and counts[node] == 1 and node in steps and steps[node][0] == earlier:
                return joined, [*operands[:place], *steps.pop(node)[1], *operands[place + 1 :]]
    return instruction


def tape_cost(code: Array) -> int:
    """Roughly, in additions."""
    return int(tape.COSTS[code[:, 0]].sum())


class Table:
    """Nodes as a function of columns, with a row for every symbol that they use."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node], rank: int = UNIFORM) -> None:
        self.assembler = Assembler(inputs, len(outputs), rank)
        self._code = self.assembler.write(dict(enumerate(outputs, len(inputs))))
        self.rows = len(outputs)
        self.cost = tape_cost(self._code)
        self._constants = self.assembler.constants()
        self._tables = outputs[0].graph.tables if outputs else np.empty(0)

    def __call__(self, inputs: Array, scalars: Array | None = None) -> Array:
        outputs = np.empty((self.rows, inputs.shape[1]))
        numbers = self._constants if scalars is None else scalars, self._tables
        tape.evaluate(self._code, self.assembler.size, numbers, np.ascontiguousarray(inputs, float), outputs)
        return outputs

    def routine(self, slots: Array = _NO_SLOTS, values: Array = _NO_VALUES) -> tape.Routine:
        return tape.Routine(self._code, self.assembler.size, (self._constants.copy(), self._tables), slots, values)


class Scalars:
    """The scalars of an assembler's tapes: constants, and values that follow the `uniform` symbols."""

    def __init__(self, assembler: Assembler, uniform: Sequence[Node]) -> None:
        changing = [node for node in assembler.scalars if node.rank != CONSTANT]
        self.constants = assembler.constants()
        self.slots = np.array([assembler.scalars[node] for node in changing], np.uint32)
        self.table = Table(uniform, changing)

    def at(self, values: Array) -> Array:
        scalars = self.constants.copy()
        if len(self.slots):
            scalars[self.slots] = self.table(values[:, None])[:, 0]
        return scalars


class Program:
    """Nodes as a function of columns of `varying` symbols, and of one value for each `uniform` symbol."""

    def __init__(self, varying: Sequence[Node], uniform: Sequence[Node], outputs: Sequence[Node]) -> None:
        self._table = Table(varying, outputs, VARYING)
        self._scalars = Scalars(self._table.assembler, uniform)
        self.rows = self._table.rows
        self.cost = self._table.cost

    def __call__(self, columns: Array, values: Array) -> Array:
        return self._table(columns, self._scalars.at(values))

    def routine(self, values: Array) -> tape.Routine:
        """For steps that each have a column of `values`."""
        return self._table.routine(self._scalars.slots, self._scalars.table(values))

    def routines(self) -> tuple[tape.Routine, tape.Routine]:
        """Its own with no values, and the one that gives those from the `uniform` symbols."""
        return self._table.routine(self._scalars.slots), self._scalars.table.routine()

    def along(self, columns: Array, values: Array) -> Array:
        """From S×d×n to S×outputs×n, for such steps."""
        outputs = np.empty((len(columns), self.rows, columns.shape[2]))
        tape.evaluate_along(self.routine(values), np.ascontiguousarray(columns, float), outputs)
        return outputs
