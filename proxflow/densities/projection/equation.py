"""The Fokker-Planck equation for u = log ρ, written in the atoms.

With D = ggᵀ/2 it is ∂u/∂t = c + b·∇u + D:∇²u + ∇uᵀD∇u, where b = 2 div D − f and c = ∇∇:D − div f.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import gradient, jacobian
from proxflow.expressions.graph import Node
from proxflow.models.system import System


class Terms(NamedTuple):
    """On some points."""

    atoms: Array
    rates: Array
    """(b + a given velocity)·∇a + D:∇²a, for each atom a."""
    couplings: Array
    """Zero, then ∇aᵀD∇a′ for each of the `pairs`."""
    source: Array
    """c"""


class Equation:
    def __init__(self, system: System, atoms: list[Node]) -> None:
        self.system, self.atoms = system, atoms
        graph, x = system.graph, system.states
        noise = [_sparse(row) for row in system.diffusion]
        self._halved = _half_products(noise)
        self._slopes = [_sparse(row) for row in jacobian(self.atoms, x)]
        spreading = self._by_rows({(i, j): gradient(entry, [x[j]])[0] for (i, j), entry in self._halved.items()})
        back = [2 * extra - f for extra, f in zip(spreading, system.drift, strict=True)]
        source = graph.total(
            gradient(s - f, [state])[0] for s, f, state in zip(spreading, system.drift, x, strict=True)
        )
        vector, shares, kicks = (graph.symbols(count) for count in (len(x), len(self.atoms), system.noises))
        couplings = self._couplings()
        self.pairs = np.array([(0, 0), *couplings]).T
        rates = self._rates([b + v for b, v in zip(back, vector, strict=True)])
        slopes = [
            graph.total(row[i] * share for row, share in zip(self._slopes, shares, strict=True) if i in row)
            for i in range(len(x))
        ]
        spread = self._by_rows({(i, j): entry * vector[j] for (i, j), entry in self._halved.items()})
        self._values = self._program([], self.atoms)
        self._terms = self._program(vector, [*self.atoms, *rates, graph.zero, *couplings.values(), source])
        self._gradient, self._spread = self._program(shares, slopes), self._program(vector, spread)
        self._reverse = self._program(vector, [b + 2 * push for b, push in zip(back, spread, strict=True)])
        self._kick = self._program(kicks, system.noise_term(kicks, x, graph.time))
        self._field = self._program([], [*system.drift, *self._halved.values()])

    def values(self, points: Array, time: float) -> Array:
        """Of the atoms."""
        return self._run(self._values, time, points)

    def terms(self, points: Array, time: float, velocity: Array) -> Terms:
        found, count = self._run(self._terms, time, points, velocity), len(self.atoms)
        return Terms(found[:count], found[count : 2 * count], found[2 * count : -1], found[-1])

    def gradient(self, points: Array, time: float, by_atoms: Array) -> Array:
        """From derivatives by the atoms to those by the states."""
        return self._run(self._gradient, time, points, by_atoms)

    def spread(self, points: Array, time: float, vectors: Array) -> Array:
        """D times each vector."""
        return self._run(self._spread, time, points, vectors)

    def reverse_drift(self, points: Array, time: float, gradients: Array) -> Array:
        """That of the paths run backward, under a log density with these gradients."""
        return self._run(self._reverse, time, points, gradients)

    def kick(self, points: Array, time: float, increments: Array) -> Array:
        return self._run(self._kick, time, points, increments)

    def drift_and_spreading(self, points: Array, time: float) -> tuple[Array, Array]:
        """f on the points, and the mean of D."""
        found, size = self._run(self._field, time, points), len(points)
        mean = np.zeros((size, size))
        mean[tuple(zip(*self._halved, strict=True))] = found[size:].mean(axis=1)
        return found[:size], mean

    def _by_rows(self, entries: dict[tuple[int, int], Node]) -> list[Node]:
        sums = [self.system.graph.zero] * self.system.dimension
        for (row, _), entry in entries.items():
            sums[row] += entry
        return sums

    def _rates(self, velocity: list[Node]) -> list[Node]:
        graph, rates = self.system.graph, []
        for row in self._slopes:
            bends = zip(row, map(_sparse, jacobian(list(row.values()), self.system.states)), strict=True)
            terms = [entry * self._halved.get((i, j), graph.zero) for i, bend in bends for j, entry in bend.items()]
            rates.append(graph.total([*(slope * velocity[i] for i, slope in row.items()), *terms]))
        return rates

    def _couplings(self) -> dict[tuple[int, int], Node]:
        felt = [_sparse(self.system.noise_across(row)) if row else {} for row in self._slopes]
        return {(r, q): entry for (r, q), entry in _half_products(felt).items() if q <= r}

    def _program(self, more: list[Node], outputs: list[Node]) -> Program:
        return Program([*self.system.states, *more], self.system.uniform, outputs)

    @staticmethod
    def _run(program: Program, time: float, *columns: Array) -> Array:
        # A step that ends on a switch in time belongs to the stretch before it.
        return program(np.concatenate(columns), np.array([time, np.nextafter(time, -np.inf)]))


def _sparse(row: Sequence[Node]) -> dict[int, Node]:
    return {index: entry for index, entry in enumerate(row) if not entry.is_number(0)}


def _half_products(rows: list[dict[int, Node]]) -> dict[tuple[int, int], Node]:
    """The entries of rows·rowsᵀ/2 that are not zero."""
    found = {}
    for i, one in enumerate(rows):
        for j, other in enumerate(rows):
            if terms := [entry * other[k] for k, entry in one.items() if k in other]:
                found[i, j] = terms[0].graph.total(terms) * 0.5
    return found
