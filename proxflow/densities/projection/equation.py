"""The Fokker-Planck equation for u = log ρ, written in the covariates.

With D = ggᵀ/2 it is ∂u/∂t = c + b·∇u + D:∇²u + ∇uᵀD∇u, where b = 2 div D − f and c = ∇∇:D − div f.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import gradient, jacobian
from proxflow.expressions.graph import Node
from proxflow.models.system import System


class Terms(NamedTuple):
    """The parts of the equation, with a column for each of some points."""

    covariates: Array
    rates: Array
    """(b + a given velocity)·∇a + D:∇²a, for each covariate a."""
    couplings: Array
    """Zero, then ∇aᵀD∇a′ for each of the `pairs`."""
    source: Array
    """c"""


class Equation:
    """It compiles the terms of that equation for one system and its covariates."""

    def __init__(self, system: System, covariates: list[Node]) -> None:
        self.system = system
        self.covariates = covariates
        graph = system.graph
        x = system.states
        noise = [_sparse(row) for row in system.diffusion]
        self._halved = _half_products(noise)
        self._slopes = [_sparse(row) for row in jacobian(self.covariates, x)]
        spreading = self._by_rows({(i, j): gradient(entry, [x[j]])[0] for (i, j), entry in self._halved.items()})
        back = [2 * extra - f for extra, f in zip(spreading, system.drift, strict=True)]
        outflows = (gradient(s - f, [state])[0] for s, f, state in zip(spreading, system.drift, x, strict=True))
        source = graph.total(outflows)
        vector, shares, kicks = (graph.symbols(count) for count in (len(x), len(self.covariates), system.noises))
        couplings = self._couplings()
        self.pairs = np.array([(0, 0), *couplings]).T
        rates = self._rates([b + v for b, v in zip(back, vector, strict=True)])
        slopes = [
            graph.total(row[i] * share for row, share in zip(self._slopes, shares, strict=True) if i in row)
            for i in range(len(x))
        ]
        spread = self._by_rows({(i, j): entry * vector[j] for (i, j), entry in self._halved.items()})
        self._terms = self._compiled(vector, [*self.covariates, *rates, graph.zero, *couplings.values(), source])
        self._field = self._compiled([], [*system.drift, *self._halved.values()])
        self.values = self._compiled([], self.covariates)
        self.gradient = self._compiled(shares, slopes)
        """It turns derivatives by the covariates into those by the states."""
        self.spread = self._compiled(vector, spread)
        """It multiplies vectors by D."""
        self.reverse_drift = self._compiled(vector, [b + 2 * push for b, push in zip(back, spread, strict=True)])
        """It takes ∇u to the drift of the time-reversed diffusion (Anderson, 1982)."""
        self.kick = self._compiled(kicks, system.noise_term(kicks, x, graph.time))
        """It multiplies increments of the noise by g."""

    def terms(self, points: Array, time: float, velocity: Array) -> Terms:
        covariates, rates, rest = np.split(
            self._terms(points, time, velocity), [len(self.covariates), 2 * len(self.covariates)]
        )
        return Terms(covariates, rates, rest[:-1], rest[-1])

    def drift_and_spreading(self, points: Array, time: float) -> tuple[Array, Array]:
        """f on the points, and the mean of D."""
        found = self._field(points, time)
        size = len(points)
        mean = np.zeros((size, size))
        mean[tuple(zip(*self._halved, strict=True))] = found[size:].mean(axis=1)
        return found[:size], mean

    def _by_rows(self, entries: dict[tuple[int, int], Node]) -> list[Node]:
        sums = [self.system.graph.zero] * self.system.dimension
        for (row, _), entry in entries.items():
            sums[row] += entry
        return sums

    def _rates(self, velocity: list[Node]) -> list[Node]:
        graph = self.system.graph
        rates = []
        for row in self._slopes:
            bends = zip(row, map(_sparse, jacobian(list(row.values()), self.system.states)), strict=True)
            terms = [entry * self._halved.get((i, j), graph.zero) for i, bend in bends for j, entry in bend.items()]
            rates.append(graph.total([*(slope * velocity[i] for i, slope in row.items()), *terms]))
        return rates

    def _couplings(self) -> dict[tuple[int, int], Node]:
        felt = [_sparse(self.system.noise_across(row)) if row else {} for row in self._slopes]
        return {(r, q): entry for (r, q), entry in _half_products(felt).items() if q <= r}

    def _compiled(self, more: list[Node], outputs: list[Node]) -> Callable[..., Array]:
        """Returns a function of d×n points, a time, and rows for `more` symbols if there are any."""
        program = Program([*self.system.states, *more], self.system.uniform, outputs)

        def run(points: Array, time: float, *rows: Array) -> Array:
            # A step that ends on a switch in time belongs to the stretch before it.
            return program(np.concatenate([points, *rows]), np.array([time, np.nextafter(time, -np.inf)]))

        return run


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
