"""Finds where a smooth function of time alone changes within a small part of a step, however small.

Cells of time are halved for as long as interval arithmetic (Moore, 1966) leaves room for a feature in them.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import Node
from proxflow.expressions.intervals import Interval, bounds, feature_of, widths_passed

_CELLS = 256
"""The even cells of the span with which the halving begins."""
_SUDDEN = 4.0
"""A pilot may not see a feature if one cell holds so many of its widths."""
_RESOLVED = 1.0
"""Such a cell is halved until it holds no more than so many."""
_MOST_CELLS = 200_000
"""Past this many cells the search gives up, and the result has a warning."""


def transient_cells(features: list[Node], edges: Array) -> tuple[Array, bool]:
    """The starts and ends of short cells that cover each sudden change, and whether they resolve it.

    No switch lies between two of the `edges`.
    """
    if not features:
        return np.empty((2, 0)), True
    graph = features[0].graph
    low, high = features[0].graph.symbols(2)
    arguments = bounds([feature_of(node) or node for node in features], {graph.time: Interval(low, high)})
    table = Table(
        [low, high, graph.middle], [graph.greatest(*map(graph.finite, map(widths_passed, features, arguments)))]
    )

    def widths(cells: Array) -> Array:
        return table(np.vstack([cells, cells.mean(axis=0)]))[0]

    edges = np.union1d(edges, np.linspace(edges[0], edges[-1], _CELLS + 1))
    cells = np.array([edges[:-1], edges[1:]])
    found = [np.empty((2, 0))]
    resolved = True
    cells = cells[:, (widths(cells) > _SUDDEN) & ~_is_sliver(cells)]
    while cells.size:
        if sum(one.shape[1] for one in (*found, cells)) > _MOST_CELLS:
            return np.empty((2, 0)), False
        middles = cells.mean(axis=0)
        cells = np.c_[[cells[0], middles], [middles, cells[1]]]
        passed = widths(cells)
        coarse = passed > _RESOLVED
        last = _is_sliver(cells)
        resolved &= not (coarse & last).any()
        found.append(cells[:, (passed > 0) & (~coarse | last)])
        cells = cells[:, coarse & ~last]
    cells = np.hstack(found)
    return cells[:, np.argsort(cells[0])], resolved


def _is_sliver(cells: Array) -> Array:
    return cells[1] - cells[0] < 256 * np.spacing(np.abs(cells).max(axis=0)) + 1e-100
