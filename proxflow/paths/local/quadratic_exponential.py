"""The quadratic-exponential (QE) draw: a number ≥ 0 with a given mean and spread, rising with one normal number.

Andersen's own (2008), for the Heston model, puts an atom at zero wherever the spread is large. A true
path stays on an edge only if nothing pushes it off, so here the atom is spread into the power law y^(ν − 1) that a
square-root diffusion has beside its edge. At ν = 0 that is the atom again.
"""

import math

from proxflow.expressions.graph import Node

TINY = 1e-300
"""The least divisor, which keeps 0/0 out of a step."""
_SWITCH = 1.5
"""Andersen's ψ_c, of the variance over the squared mean. The quadratic form exists up to 2, the exponential from 1."""
_LOW_REACH = 0.08
"""In units of its scale, the quantile of a gamma law at the mass of Andersen's atom. It hardly depends on ν."""


def quadratic_exponential(mean: Node, spread: Node, normal: Node, scale: Node, inflow: Node) -> Node:
    """`scale` is that of the gamma law which a path from the edge would have, and `inflow` is its mean, ν·scale."""
    graph = mean.graph
    ratio = graph.least(spread / graph.greatest(mean, TINY), 1e15) ** 2
    wide = _exponential(mean, ratio, normal, scale, inflow)
    return graph.where(ratio.at_most(_SWITCH), _quadratic(mean, graph.least(ratio, _SWITCH), normal), wide)


def _quadratic(mean: Node, ratio: Node, normal: Node) -> Node:
    """mean (a + bz)² with a² + b² = 1, whose variance is 2 (1 − a⁴) mean²."""
    kept = (1 - ratio / 2) ** 0.5
    return mean * (kept**0.5 + (ratio / (2 + 2 * kept)) ** 0.5 * normal) ** 2


def _exponential(mean: Node, ratio: Node, normal: Node, scale: Node, inflow: Node) -> Node:
    graph = mean.graph
    beyond = normal_cdf(-normal)
    share = 2 / (ratio + 1)
    shape = inflow / graph.greatest(scale, TINY)
    # The part of the mean that the power law takes from the exponential.
    taken = _LOW_REACH * (1 - share) * graph.least(inflow / graph.greatest(mean, TINY), 1) / (1 + shape)
    share = share * (1 - taken) ** 2
    high = mean * (1 - taken) / share * graph.apply("log", share / beyond)
    if inflow.is_number(0):
        return graph.greatest(high, 0)
    power = 1 / graph.greatest(shape, TINY)
    low = mean * taken * (1 + power) / (1 - share) * graph.least(abs((1 - beyond) / (1 - share)), 1) ** power
    return graph.where(beyond.below(share), high, graph.where(inflow, graph.greatest(low, TINY), graph.zero))


def normal_cdf(normal: Node) -> Node:
    return normal.graph.apply("erfc", normal * -math.sqrt(0.5)) / 2
