"""Averages over the law itself, as in a McKean-Vlasov equation, by the interacting particle method (Sznitman, 1991).

    ∫k(x, y) ρ(dy) ≈ Σⱼ wⱼ k(x, xⱼ)

The ensemble is reduced to a few numbers at each step, and each average is an expression in them. So the time is linear
in the size of the ensemble, and not quadratic.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program, Table
from proxflow.expressions.graph import UNIFORM, VARYING, Node, substitute, uses, walk
from proxflow.expressions.separation import Factors, Separation
from proxflow.kernels import fields
from proxflow.kernels.fields import Averages
from proxflow.laws.groups import grouped

_GROUP_WORK = 20_000
"""The number of groups times the operations of the pair function is kept near this."""
_FEWEST_GROUPS = 32
_GROUPS_ON_A_LINE = 64
"""The most groups where the pair function reads one state of the other path."""
_MOST_GROUPS = 192
_PROBES = 32
"""The paths at which `error` sums over all pairs."""


class MeanField:
    """The averages that one model takes over its own ensemble.

    `symbols` stand for the numbers that `measure` takes from the ensemble. All averages are taken before that. What
    separates as Σ a(x) b(y) is exact. For the rest the ensemble is split into groups, and each acts from one point.
    """

    def __init__(self, states: list[Node]) -> None:
        self.graph = states[0].graph
        self.states = states
        self.others = self.graph.symbols(len(states))
        self.means = self.graph.symbols(len(states), UNIFORM)
        self._terms: dict[Node, Node] = {}
        """The symbol for the mean of each function of the other path."""
        self._places: dict[Node, list[Node]] = {}
        """For each state of the other path that tells the groups apart, its value in each."""
        self._sums: dict[Node, list[Node]] = {}
        """For each function of the other path, its weighted sum over each group."""
        self._count = 0
        self._approximate = list[tuple[list[Node], list[Node]]]()

    def average(self, pair_functions: Sequence[Node]) -> list[Node]:
        """Σⱼ massⱼ k(x, xⱼ) for each k, a function of the `states` and the `others`."""
        centres = dict(zip(self.others, self.means, strict=True))
        separated = [Separation(pair_function, self.states, centres).terms for pair_function in pair_functions]
        mixed = [k for terms in separated for factors in terms for k in factors.mixed]
        if mixed and not self._count:
            most = _GROUPS_ON_A_LINE if len(set(walk(mixed, VARYING)) & set(self.others)) == 1 else _MOST_GROUPS
            self._count = int(np.clip(_GROUP_WORK // len(walk(mixed, VARYING)), _FEWEST_GROUPS, most))
        found = [self.graph.total(a * self._mean(factors) for factors, a in terms.items()) for terms in separated]
        self._approximate += [(list(pair_functions), found)] if mixed else []
        return found

    @property
    def symbols(self) -> list[Node]:
        grouped = (symbol for row in (*self._places.values(), *self._sums.values()) for symbol in row)
        return [*self.means, *self._terms.values(), *grouped]

    @property
    def places(self) -> list[Node]:
        """The symbols for where the groups stand."""
        return [symbol for row in self._places.values() for symbol in row]

    @property
    def terms(self) -> list[Node]:
        """What it reads from each path, as functions of that path's own states."""
        return substitute([*self._terms, *self._sums], dict(zip(self.others, self.states, strict=True)))

    @cached_property
    def averages(self) -> Averages | None:
        """For a kernel that takes them between its steps. That cannot make groups."""
        if self._count:
            return None
        program = Program(self.others, self._uniform, list(self._terms))
        return Averages(*program.routines(), len(self._terms), self._passes)

    def measure(self, time: float, middle: float, points: Array, weights: Array) -> Array:
        """The values of `symbols` for d×n points."""
        if self.averages:
            return fields.measure(self.averages, time, middle, np.array(points, order="C"), np.array(weights))
        rows = [self.others.index(y) for y in self._places]
        values = np.zeros(len(self._uniform))
        values[: 2 + len(points)] = time, middle, *points @ weights
        for _ in range(self._passes):
            read = np.where(weights > 0, self._readings(points, values), 0)
            terms = len(self._terms)
            places, sums = grouped(points[rows], weights, read[terms:], self._count)
            values[2 + len(points) :] = np.concatenate([read[:terms] @ weights, places.ravel(), sums.ravel()])
        return values[2:]

    def error(self, values: Array, points: Array, weights: Array) -> float:
        """How far the worst average is from the sum over all points, as a share of its size."""
        probes = points[:, np.searchsorted(np.cumsum(weights), np.linspace(0.01, 0.99, _PROBES))]
        errors = [0.0]
        for by_groups, by_pairs in self._checks:
            pairs = (np.r_[np.broadcast_to(probe[:, None], points.shape), points] for probe in probes.T)
            exact = np.column_stack([by_pairs(columns, values) @ weights for columns in pairs])
            if (size := np.linalg.norm(exact)) > 0:
                errors.append(float(np.linalg.norm(by_groups(probes, values) - exact) / size))
        return max(errors)

    def _mean(self, factors: Factors) -> Node:
        graph = self.graph
        other, mixed = (math.prod(part, start=graph.one) for part in factors)
        if not factors.mixed:
            if other is graph.one or other in self._offsets:
                return graph.wrap(other is graph.one)
            return self._terms.get(other) or self._terms.setdefault(other, graph.symbol(UNIFORM))
        places = {y: self._row(self._places, y) for y in self.others if uses([mixed], [y])}
        pair_function = self._without_self(mixed)
        sums = self._row(self._sums, other)
        each = (
            substitute([pair_function], {y: row[group] for y, row in places.items()})[0] for group in range(self._count)
        )
        return graph.dot(sums, each)

    def _row(self, rows: dict[Node, list[Node]], key: Node) -> list[Node]:
        return rows.get(key) or rows.setdefault(key, self.graph.symbols(self._count, UNIFORM))

    def _without_self(self, pair_function: Node) -> Node:
        """A function that is singular at zero distance is left out there, where a point meets itself."""
        graph = self.graph
        symbols = [node for node in walk([pair_function], UNIFORM) if node.op == "symbol"]
        if np.isfinite(Table(symbols, [pair_function])(np.ones((len(symbols), 1)))).all():
            return pair_function
        pairs = zip(self.states, self.others, strict=True)
        return graph.where(graph.total((x - y) ** 2 for x, y in pairs if y in symbols), pair_function, graph.zero)

    @cached_property
    def _uniform(self) -> list[Node]:
        return [self.graph.time, self.graph.middle, *self.symbols]

    @cached_property
    def _offsets(self) -> set[Node]:
        return {y - mean for y, mean in zip(self.others, self.means, strict=True)}

    @cached_property
    def _passes(self) -> int:
        """The longest chain of averages in which each reads the one before."""
        sources = {symbol: term for term, symbol in self._terms.items()}
        sources |= {symbol: term for term, row in self._sums.items() for symbol in row}
        depths: dict[Node, int] = {}
        for term in dict.fromkeys(sources[symbol] for symbol in sorted(sources, key=lambda node: node.index)):
            read = (sources[node] for node in walk([term], UNIFORM) if node in sources)
            depths[term] = 1 + max((depths[one] for one in read), default=0)
        return max(depths.values(), default=0)

    @cached_property
    def _readings(self) -> Program:
        return Program(self.others, self._uniform, [*self._terms, *self._sums])

    @cached_property
    def _checks(self) -> list[tuple[Program, Program]]:
        both = [*self.states, *self.others]
        return [
            (Program(self.states, self._uniform, found), Program(both, self._uniform, [*map(self._without_self, ks)]))
            for ks, found in self._approximate
        ]
