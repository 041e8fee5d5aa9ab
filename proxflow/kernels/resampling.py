"""Weighing particles, and resampling them while keeping track of their ancestors."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.elementary import exp
from proxflow.kernels.jit import REORDERED, kernel

LUCK, SETTLED, DIVERSITY, AGE = range(4)
"""Places in the `figures` of an `Ancestry`. `Genealogy` says what each means."""
_FEWEST_ANCESTORS, _ANCESTOR_SHARE = 32, 0.02
"""Effective ones, and as a share of the paths. With fewer an error would itself be noisy, so later ones are taken."""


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
def systematic(weights: Array, offset: float, places: Array, parents: Array) -> None:
    """Systematic resampling (Kitagawa, 1996): child k has the parent whose cumulative weight passes (k + offset)/n.

    Parents and children are both taken in the order of `places`.
    """
    count = len(places)
    totals = np.empty(count)
    total = 0.0
    for n in range(count):
        totals[n] = total = total + weights[np.uint64(places[n])]
    scale = count / total
    # A parent's children begin where those of the parents before it end, so counting those ends needs no branch.
    ends = np.zeros(count + 1, np.int64)
    for n in range(count):
        end = np.ceil(totals[n] * scale - offset)
        ends[np.uint64(min(end, count) if totals[n] < total else count)] += 1
    parent = 0
    for child in range(count):
        parent += ends[child]
        parents[np.uint64(places[child])] = places[np.uint64(parent)]


@kernel(allocates=True, apart=True)
def inherit(ancestry: Ancestry, weights: Array, parents: Array) -> None:
    """Hands each parent's ancestors on to its children. The weights are the parents'."""
    ancestors, _, figures = ancestry
    count = len(weights)
    shares = np.empty(count)
    sum_by_label(ancestors[0], weights, shares)
    figures[DIVERSITY] = 1 / squared_sum(shares)
    if figures[DIVERSITY] < max(_FEWEST_ANCESTORS, _ANCESTOR_SHARE * count):
        _take_later_ancestors(ancestry, weights, shares)
    earlier = np.empty(count, np.int64)
    for generation in ancestors:
        for n in range(count):
            earlier[n] = generation[n]
        for n in range(count):
            generation[n] = earlier[np.uint64(parents[n])]
    for n in range(count):
        shares[np.uint64(ancestors[0, n])] -= 1 / count
    figures[LUCK] += squared_sum(shares)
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
    figures[SETTLED] += max(changes - figures[LUCK], 0.0)
    figures[LUCK] = figures[AGE] = 0
