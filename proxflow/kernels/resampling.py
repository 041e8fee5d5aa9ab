"""Weighing particles, and resampling them while keeping track of their ancestors."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.elementary import exp
from proxflow.kernels.jit import REORDERED, kernel

RESAMPLING_NOISE, EARLIER_VARIANCE, EFFECTIVE_ANCESTORS, AGE = range(4)
"""Places in the `figures` of an `Ancestry`. `Genealogy` says what each means."""
_FEWEST_ANCESTORS = 32
_ANCESTOR_SHARE = 0.02
"""With fewer effective ancestors than this number or share, an error would itself be noisy, so later ones are taken."""


class Ancestry(NamedTuple):
    """The part of a `Genealogy` that resampling changes."""

    ancestors: Array
    shares: Array
    figures: Array


@kernel(REORDERED, apart=True)
def weigh(logs: Array, top: float, weights: Array, found: Array) -> float:
    """Fills `found` with the weights times the likelihoods, scaled to sum to 1. Returns the log of their sum before."""
    total = 0.0
    for n in range(len(logs)):
        found[n] = exp(logs[n] - top) * weights[n]
        total += found[n]
    for n in range(len(logs)):
        found[n] *= 1 / total
    return float(top + np.log(total))


@kernel(REORDERED)
def squared_sum(values: Array) -> float:
    total = 0.0
    for n in range(len(values)):
        total += values[n] * values[n]
    return total


@kernel()
def sum_by_label(labels: Array, values: Array, sums: Array) -> None:
    for n in range(len(sums)):
        sums[n] = 0
    for n in range(len(labels)):
        sums[np.uint64(labels[n])] += values[n]


@kernel(allocates=True, apart=True)
def resample(weights: Array, uniform: float, order: Array, ancestry: Ancestry, parents: Array) -> None:
    """Fills in each child's parent and updates the ancestry, for the filter in Python and its compiled loop alike.

    The resampling scheme is named here alone. A scheme gives path i n·wᵢ children on average, and none if it has no
    weight. It reads parents and writes children in `order`, a fixed shuffle that keeps relatives apart. `uniform` is
    its only random number, and `noise.uniform(uniform, k)` makes more of it. An unsigned index spares Numba a test for
    a negative one.
    """
    systematic(weights, uniform, order, parents)
    inherit(ancestry, weights, parents)


@kernel(allocates=True, apart=True)
def systematic(weights: Array, offset: float, order: Array, parents: Array) -> None:
    """Systematic resampling (Kitagawa, 1996): child k has the parent whose cumulative weight passes (k + offset)/n.

    Parents and children are both taken in `order`.
    """
    count = len(order)
    totals = np.empty(count)
    total = 0.0
    for n in range(count):
        totals[n] = total = total + weights[np.uint64(order[n])]
    scale = count / total
    # A parent's children begin where those of the parents before it end, so counting those ends needs no branch.
    ends = np.zeros(count + 1, np.int64)
    for n in range(count):
        end = np.ceil(totals[n] * scale - offset)
        ends[np.uint64(min(end, count) if totals[n] < total else count)] += 1
    parent = 0
    for child in range(count):
        parent += ends[child]
        parents[np.uint64(order[child])] = order[np.uint64(parent)]


@kernel(allocates=True, apart=True)
def inherit(ancestry: Ancestry, weights: Array, parents: Array) -> None:
    """Hands each parent's ancestors on to its children. The weights are the parents'."""
    ancestors, _, figures = ancestry
    count = len(weights)
    shares = np.empty(count)
    sum_by_label(ancestors[0], weights, shares)
    figures[EFFECTIVE_ANCESTORS] = 1 / squared_sum(shares)
    if figures[EFFECTIVE_ANCESTORS] < max(_FEWEST_ANCESTORS, _ANCESTOR_SHARE * count):
        _take_later_ancestors(ancestry, weights, shares)
    earlier = np.empty(count, np.int64)
    for generation in ancestors:
        for n in range(count):
            earlier[n] = generation[n]
        for n in range(count):
            generation[n] = earlier[np.uint64(parents[n])]
    for n in range(count):
        shares[np.uint64(ancestors[0, n])] -= 1 / count
    figures[RESAMPLING_NOISE] += squared_sum(shares)
    figures[AGE] += 1


@kernel()
def _take_later_ancestors(ancestry: Ancestry, weights: Array, shares: Array) -> None:
    """The present paths become the recent ancestors. `shares` are those of the old ones, and then of the new."""
    ancestors, first_shares, figures = ancestry
    changes = 0.0
    for n in range(len(weights)):
        changes += (shares[n] - first_shares[n]) ** 2
        ancestors[1, n] = ancestors[0, n]
        ancestors[0, n] = n
        first_shares[n] = shares[n] = weights[n]
    figures[EARLIER_VARIANCE] += max(changes - figures[RESAMPLING_NOISE], 0.0)
    figures[RESAMPLING_NOISE] = figures[AGE] = 0
