"""A Markov chain in continuous time on a line of nodes, solved by uniformisation (Jensen, 1953).

exp(tQ) = Σₖ Poisson(k; λt) (1 + Q/λ)ᵏ, for a λ over every rate of leaving. Every term is positive, so a mass of 1e-200
has as many digits as the largest.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from proxflow.common.arrays import Array
from proxflow.kernels import chains
from proxflow.paths.seeds import new_key

_NO_JUMPS = np.empty((2, 0), np.int64)
_MOST_WORK = 4e8
"""Nodes times steps for one interval: some tenths of a second."""
_MOST_TRACED = 256
"""Steps that are traced back together, for each of which the law is held."""


class BeyondGridError(Exception):
    """The grid cannot hold the law. The text says why."""


class Chain(NamedTuple):
    """The rates of a chain: a band between neighbours, and any further jumps."""

    leaving: Array
    """This is the whole rate out of each node."""
    band: Array
    """Into each node from the one below, a row that is not used, and into each from the one above."""
    jumps: Array = _NO_JUMPS
    """Rows of sources and of targets."""
    jump_rates: Array = np.empty(0)
    owners: Array = _NO_JUMPS[0]
    """The event of each jump."""

    def moved(self, masses: Array, span: float) -> Array:
        """Returns each row of masses as it is so much later."""
        if not (mean := self.steps(span)) * masses.size < _MOST_WORK:
            raise BeyondGridError("it would need too many nodes and steps" if mean < np.inf else "a rate is not finite")
        if not mean:
            return masses
        band, chances = self.one_step(span / mean)
        return chains.mix_powers(band, self.jumps, chances, _poisson(mean), masses)

    def steps(self, span: float) -> float:
        """Returns their mean number, λt."""
        return 1.05 * float(self.leaving.max()) * span

    def one_step(self, span: float) -> tuple[Array, Array]:
        """The chances in place of `band` and of `jump_rates`."""
        band = self.band * span
        band[1] = 1 - self.leaving * span
        return band, self.jump_rates * span

    def transposed(self) -> "Chain":
        """It takes a function of the later state to its mean, given the earlier one."""
        band = np.array([np.roll(self.band[2], 1), self.band[1], np.roll(self.band[0], -1)])
        return self._replace(band=band, jumps=self.jumps[::-1].copy())


class Segment(NamedTuple):
    """A stretch of time over which one chain holds."""

    chain: Chain
    start: float
    end: float
    masses: Array
    """They are those at its start."""

    def moved(self) -> Array:
        return np.asarray(self.chain.moved(self.masses[None], self.end - self.start)[0])

    def pulled_back(self, values: Array) -> Array:
        """The mean of a function of the state at the end, given that at the start."""
        return np.asarray(self.chain.transposed().moved(values[None], self.end - self.start)[0])

    def short_parts(self) -> list["Segment"]:
        count = int(self.chain.steps(self.end - self.start) // _MOST_TRACED) + 1
        parts: list[Segment] = []
        for start, end in pairwise(np.linspace(self.start, self.end, count + 1).tolist()):
            parts.append(Segment(self.chain, start, end, parts[-1].moved() if parts else self.masses))
        return parts

    def trace_back(self, nodes: Array, generator: np.random.Generator, events: int = 0) -> tuple[Array, Array, Array]:
        """Takes each path from its node at the end to one at the start.

        Returns how often each event fired on it and at which step first, and how many steps it took.
        """
        chain = self.chain
        span = self.end - self.start
        each = np.arange(len(self.masses))
        counts, firsts = np.zeros((2, events, len(nodes)), np.int64)
        if not (mean := chain.steps(span)):
            return counts, firsts, 0 * nodes
        band, chances = chain.one_step(span / mean)
        sources, targets = np.hstack([[each, each], [each - 1, each], [each + 1, each], chain.jumps])
        chances = np.r_[band[1], band[0], band[2], chances]
        owners = np.r_[np.full(band.size, -1), chain.owners]
        order = np.flatnonzero(chances)[np.argsort(targets[chances != 0], kind="stable")]
        entries = targets[order].searchsorted(np.r_[each, len(each)]), sources[order], chances[order], owners[order]
        key = new_key(generator)
        return counts, firsts, chains.trace_back(entries, _poisson(mean), self.masses, key, nodes, counts, firsts)


def _poisson(mean: float) -> Array:
    steps = np.arange(int(mean + 12 * np.sqrt(mean) + 40))
    shares = np.exp(steps * np.log(mean) - mean - gammaln(steps + 1))
    shares[: max(int(mean - 12 * np.sqrt(mean)), 0)] = 0  # They would only add to the law where it was before.
    return np.asarray(shares / shares.sum())
