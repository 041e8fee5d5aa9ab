"""Starts that lie far outside a cloud, in places where its paths could be."""

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.paths.local.pace import drift_rate
from proxflow.sequential.long_run.held import Held

_FACTORS, _TRIES = 2 ** np.arange(1, 6), 8
_STIFFEST = 16
"""How many times as stiff as in the cloud the equation may be at a start. More would only cost steps."""
_LABELS = 8
"""A state that takes no more values than this is a switch, which has no others."""
_LOWEST = 1 / 8
"""Of the least value of a positive state. Nearer to 0 a population could die out by chance."""


def dispersed(
    held: Held, points: Array, gaps: Array, side: int, keeps_signs: bool, generator: np.random.Generator
) -> Array:
    """x + k·gap, where a gap lies between two paths. A whole k keeps counts whole, and totals as they are.

    A mean field follows its own cloud, which is therefore moved to one `side`, unless that is 0.
    """
    found, waiting = points.copy(), np.ones(points.shape[1], bool)
    lower, upper = _ranges(held, points, keeps_signs)
    for _ in range(_TRIES):
        moves = gaps * generator.choice(np.r_[_FACTORS, -_FACTORS], len(waiting))
        far = points + (side * np.abs(moves) if side else moves)
        taken = waiting & ((far >= lower) & (far <= upper)).all(axis=0) & _is_valid(held, points, far)
        found[:, taken], waiting = far[:, taken], waiting & ~taken
    return found


def _ranges(held: Held, points: Array, keeps_signs: bool) -> tuple[Array, Array]:
    lower, upper = np.full((2, len(points), 1), np.inf) * [[[-1]], [[1]]]
    for state, (x, row) in enumerate(zip(held.system.states, points, strict=True)):
        is_count = x not in held.system.flowing
        if (is_count or keeps_signs) and row.min() >= 0:
            lower[state] = _LOWEST * row.min()
        if is_count and len(np.unique(row)) <= _LABELS:
            lower[state], upper[state] = row.min(), row.max()
    return lower, upper


def _is_valid(held: Held, points: Array, far: Array) -> Array:
    """Within the walls and edges, and where the equation and the rates are tame."""
    system = held.system
    rates = [event.rate for event in system.rules.rated if event.rate is not None]
    sides = held.evaluated([*rates, *(wall.gap(system.states) for wall in system.rules.mirrors)], far)
    planes = [edge.plane for edge in held.scenario.edges if (edge.plane.distances(points) >= 0).all()]
    checks = [*(sides >= 0), *(plane.distances(far) > 0 for plane in planes)]
    pulls = [system.graph.greatest(*rates, *(drift_rate(system, state, stiff=False) for state in held.free), 0)]
    usual = finite(held.evaluated(pulls, points)).mean()
    checks += [*np.isfinite(system.coefficients(far, held.values(points)))]
    return np.all([*checks, held.evaluated(pulls, far)[0] <= (_STIFFEST * usual or np.inf)], axis=0)
