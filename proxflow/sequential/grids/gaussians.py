"""Writes a tabulated density as narrow Gaussians, tails and all."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import Mixture
from proxflow.sequential.grids.table import Table, graded

_DEPTH = 40.0
"""How far under its peak the log density is matched."""
_PER_WIDTH = 3.0
"""So many Gaussians span each local width of the density."""
_OVERLAP = 0.9
"""Their standard deviation is this share of their spacing, at which their sum has no ripple to speak of."""
_GRADING = 0.3
"""Their widths grow at most this fast with the distance."""
_NEAREST = 1e-4
"""Beside a wall or an edge, they narrow to this share of the law's spread."""
_SWEEPS = 30
"""The weights start close to right, so these few rounds of the iteration are enough."""


def as_gaussians(table: Table, spread: float, most: int) -> Mixture:
    """Their weights come from Gold's multiplicative iteration, which matches the density at their centres."""
    first, last = np.flatnonzero(table.logs > table.logs.max() - _DEPTH)[[0, -1]]
    kept = slice(max(first - 1, 0), last + 2)
    nodes = table.nodes[kept]
    widths = np.minimum(table.widths()[kept], spread)
    # Beside an abrupt end they narrow, so that none puts mass beyond it.
    ends = [one for one in (0, -1) if table.logs[kept][one] > table.logs.max() - _DEPTH]
    clearance = _NEAREST * spread * np.geomspace(1, 1 / _NEAREST, 32)
    places = np.unique(np.concatenate([nodes, *(nodes[end] + (2 * end + 1) * clearance for end in ends)]))
    places = places[(places >= nodes[0]) & (places <= nodes[-1])]
    widths = np.maximum(np.interp(places, nodes, widths), _NEAREST * min(spread, widths.max()))
    for end in ends:
        widths[end] = _NEAREST * spread
    widths = graded(places, widths, _GRADING)
    counts = np.r_[0, np.cumsum(np.diff(places) * 2 / (widths[1:] + widths[:-1]))] * _PER_WIDTH
    margins = [5 * (end in ends) for end in (0, -1)]
    steps = np.linspace(margins[0], counts[-1] - margins[1], int(np.clip(counts[-1], 1, most)))
    return _matched(
        table,
        np.interp(steps, counts, places),
        np.interp(steps, counts, widths),
        np.ptp(steps) / max(len(steps) - 1, 1) or 1,
    )


def _matched(table: Table, centres: Array, widths: Array, stride: float) -> Mixture:
    spacings = widths * stride / _PER_WIDTH
    spreads = _OVERLAP * spacings
    wanted = np.exp(table.at(centres))
    shapes = np.exp(-(((centres[:, None] - centres) / spreads) ** 2) / 2) / (spreads * np.sqrt(2 * np.pi))
    weights = wanted * spacings
    for _ in range(_SWEEPS):
        weights *= wanted / (shapes @ weights + 1e-300)
    return Mixture(weights, centres[:, None], spreads[:, None, None] ** 2).select(weights > 0)
