"""The one form that every model reduces to: dx = f(x,t) dt + g(x,t) dW, in Itô's sense."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import gradient, jacobian
from proxflow.expressions.graph import (
    JUMPS,
    UNIFORM,
    VARYING,
    Graph,
    Node,
    degree,
    rewrite,
    substitute,
    uses,
)
from proxflow.laws.region import Region, Side
from proxflow.models.mean_field import MeanField
from proxflow.models.rules import Rules
from proxflow.models.tables import beyond_tables

Built = TypeVar("Built")


class Energy(NamedTuple):
    """The energy of one path, for a model that has a free energy."""

    own: Node
    pairs: Node
    """With all the others, who each have the same energy with it."""
    beta: float


@dataclass(eq=False)
class System:
    """A drift and a d×m amplitude over symbols for the states."""

    names: list[str]
    states: list[Node]
    """A symbol for each name, then one for each quantity that is integrated along the paths."""
    drift: list[Node]
    diffusion: list[list[Node]]
    mean_field: MeanField | None = None
    negative_root: Node | None = None
    """1 where the amplitude takes the root of a negative number, which counts as zero."""
    parts: dict[str, Node] = field(default_factory=dict)
    """The potentials that the model was built from."""
    energy: Energy | None = None
    stratonovich: bool = False
    rules: Rules = field(default_factory=Rules)
    channels: list[int] = field(default_factory=list)
    """The place of each noise among those that the request has. One whose amplitudes are all zero is left out."""

    def __post_init__(self) -> None:
        self.drift = read_switches_at_middle(self.drift)
        given = list(zip(*self.diffusion, strict=True))
        places = self.channels if len(self.channels) == len(given) else range(len(given))
        used = {k: column for k, column in zip(places, given, strict=True) if not all(g.is_number(0) for g in column)}
        self.channels = list(used)
        columns = [read_switches_at_middle(column) for column in used.values()]
        self.diffusion = [[column[row] for column in columns] for row in range(len(self.states))]

    @property
    def graph(self) -> Graph:
        return self.states[0].graph

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def noises(self) -> int:
        return len(self.diffusion[0])

    @property
    def amplitudes(self) -> list[Node]:
        """The entries of g, row by row."""
        return [entry for row in self.diffusion for entry in row]

    @cached_property
    def uniform(self) -> list[Node]:
        """The symbols that all paths share: the time, the middle of the step, and the mean field's."""
        return [self.graph.time, self.graph.middle, *(self.mean_field.symbols if self.mean_field else ())]

    @property
    def is_random(self) -> bool:
        """Whether two paths from one point can differ, in their states or their events."""
        return bool(self.noises) or self.rules.is_random

    @cached_property
    def is_pure_jump(self) -> bool:
        """Whether it is a pure jump process: between events neither the states change, nor what makes an event fire."""
        still = not self.noises and all(f.is_number(0) for f in self.drift)
        return still and self.rules.interrupts and not self.changes_by_itself(self.rules.watched)

    @cached_property
    def flowing(self) -> list[Node]:
        """The states that the equation moves. Only events change the others."""
        rows = zip(self.states, self.drift, self.diffusion, strict=True)
        return [x for x, f, row in rows if not all(entry.is_number(0) for entry in (f, *row))]

    def fed_by(self, sources: Iterable[int]) -> list[int]:
        """These states and those with noise, and all that the drift passes them on to."""
        reached = {*sources, *(i for i, row in enumerate(self.diffusion) if not all(g.is_number(0) for g in row))}
        while fed := {
            i for i, f in enumerate(self.drift) if i not in reached and uses([f], [self.states[j] for j in reached])
        }:
            reached |= fed
        return sorted(reached)

    @cached_property
    def has_additive_noise(self) -> bool:
        return all(entry.rank < VARYING for entry in self.amplitudes)

    @cached_property
    def is_linear(self) -> bool:
        """Whether Gaussian laws stay Gaussian."""
        return self.has_linear_equation and not self.rules.alters

    @cached_property
    def has_linear_equation(self) -> bool:
        """Whether the drift is affine and the noise additive. The drift may read a mean field's means of the states."""
        if not (mean_field := self.mean_field):
            return self.has_additive_noise and degree(self.drift, self.states) <= 1
        is_plain = not uses(self.drift, mean_field.symbols[len(mean_field.means) :]) and not self.uses_field(
            self.amplitudes
        )
        return is_plain and self.has_additive_noise and degree(self.drift, self.states + mean_field.means) <= 1

    @cached_property
    def beyond_tables(self) -> dict[str, Node]:
        """For each table that a step reads, a value that is positive where it does so beyond the ends."""
        return beyond_tables([*self.drift, *self.amplitudes, *self.rules.watched]) if self.graph.has_piecewise else {}

    @property
    def differentiated(self) -> dict[str, list[Node]]:
        """The fields of the request whose derivatives make up the drift."""
        noise = {"diffusion": self.amplitudes} if self.stratonovich else {}
        return {name: [node] for name, node in self.parts.items()} | noise

    @cached_property
    def jacobian(self) -> list[list[Node]]:
        return jacobian(self.drift, self.states)

    def new_region(self) -> Region:
        """With its periods, and no other sides."""
        region = Region.open(self.dimension)
        for state, bounds in self.rules.periods.items():
            region.bounds[state] = bounds
            region.sides[state] = Side.WRAPS
        return region

    @cached_property
    def region(self) -> Region:
        return self.new_region()

    def depends_on_time(self, nodes: Sequence[Node]) -> bool:
        return uses(nodes, (self.graph.time, self.graph.middle))

    def uses_field(self, nodes: Sequence[Node]) -> bool:
        return self.mean_field is not None and uses(nodes, self.uniform[2:])

    def changes_by_itself(self, nodes: Sequence[Node]) -> bool:
        """Whether they can change on a path that stands still."""
        return uses(nodes, self.uniform)

    def once(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """What is built from the system alone, such as a tape, is kept with it."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    @cached_property
    def _built(self) -> dict[Hashable, Any]:
        return {}

    def at(self, nodes: Sequence[Node], states: Sequence[Node], time: Node) -> list[Node]:
        """`nodes` at other states and another time within the same step."""
        return substitute(nodes, dict(zip(self.states, states, strict=True)) | {self.graph.time: time})

    def noise_term(self, increments: Sequence[Node], states: Sequence[Node], time: Node) -> list[Node]:
        """g dW, with g taken at the given states and time."""
        entries = iter(self.at(self.amplitudes, states, time))
        rows = ([(next(entries), dw) for dw in increments] for _ in self.states)
        return [self.graph.total(entry * dw for entry, dw in row if not entry.is_number(0)) for row in rows]

    def program(self, outputs: Sequence[Node]) -> Program:
        """`outputs` as a function of columns of states, and of `values`."""
        return Program(self.states[: self.dimension], self.uniform, outputs)

    def values(self, time: float, points: Array, weights: Array) -> Array:
        """The uniform symbols' values at a time when the ensemble is `points` (d×n)."""
        mean_field = self.mean_field.measure(float(time), float(time), points, weights) if self.mean_field else ()
        return np.array([time, time, *mean_field], float)

    @cached_property
    def coefficients(self) -> Program:
        """The rows of f, then the entries of g that depend on the state."""
        varying = [entry for entry in self.amplitudes if entry.rank == VARYING]
        return self.program([*self.drift[: self.dimension], *varying])

    @property
    def varying_rows(self) -> list[int]:
        """The row of g to which each of those entries belongs."""
        return [i for i, row in enumerate(self.diffusion) for entry in row if entry.rank == VARYING]

    def noise_across(self, weights: Mapping[int, Node | float], rows: Sequence[Sequence[Node]] = ()) -> list[Node]:
        """What each noise adds to a weighted sum of states, by g or by other `rows` of its shape."""
        columns = zip(*((rows or self.diffusion)[state] for state in weights), strict=True)
        return [self.graph.dot(weights.values(), column) for column in columns]

    def noise_on(self, value: Node) -> list[Node]:
        """What each noise adds to a function of the states."""
        return self.noise_across(self.slopes_of(value))

    def speeds(self, values: Sequence[Node]) -> list[Node]:
        """How fast the drift and the time change functions of the states."""
        rows = jacobian(values, [*self.states, self.graph.time])
        return [self.graph.dot(row, [*self.drift, self.graph.one]) for row in rows]

    def is_noisy(self, value: Node) -> bool:
        return not all(entry.is_number(0) for entry in self.noise_on(value))

    def slopes_of(self, value: Node) -> dict[int, Node]:
        """Those that are not zero, by state."""
        return {i: slope for i, slope in enumerate(gradient(value, self.states)) if not slope.is_number(0)}

    def observer(self, outputs: Sequence[Node]) -> Program:
        """Like `program`, with a further row for each event, 1 where it has happened, and one for each extreme."""
        past = [*(event.happened for event in self.rules.events), *(one.symbol for one in self.rules.extremes)]
        return Program([*self.states[: self.dimension], *past], self.uniform, outputs)

    def with_integral(self, rate: Node) -> "System":
        """This system with one more state, which starts at zero and grows at `rate`."""
        return replace(
            self,
            states=[*self.states, self.graph.symbol()],
            drift=[*self.drift, rate],
            diffusion=[*self.diffusion, [self.graph.zero] * self.noises],
        )


def read_switches_at_middle(nodes: Sequence[Node]) -> list[Node]:
    """With each comparison or stair of time alone, and the row of each input, read at the middle of the step."""
    graph = nodes[0].graph

    def move(node: Node) -> Node:
        if node.op in (*JUMPS, "search") and node.rank == UNIFORM:
            return substitute([node], {graph.time: graph.middle})[0]
        return node

    return rewrite(nodes, move) if uses(nodes, [graph.time]) else list(nodes)


def diagonal(entries: Sequence[Node]) -> list[list[Node]]:
    """The amplitude of independent noises."""
    zero = entries[0].graph.zero
    return [[entry if i == j else zero for j in range(len(entries))] for i, entry in enumerate(entries)]
