"""Starts that lie far outside a cloud, in places where its paths could be."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array, finite
from proxflow.paths.local.step_size import drift_rate
from proxflow.sequential.long_run.autonomous import AutonomousModel

_GAPS = 32
"""A start lies within so many usual gaps between paths."""
_SIZES = 4
"""It may lie further, within so many times the size of the values or of `near`."""
_MOST_GAPS = 1e9
_MOVES = 4
"""The moves that each start makes."""
_STIFFEST = 6
"""How many times as stiff as in the cloud the equation may be at a start. More would only cost steps."""
_LABELS = 8
"""A state that takes no more values than this is a switch, unless a jump leads on from the largest."""
_LOWEST = 1 / 8
"""Of the least value of a positive state. Nearer to 0 a population could die out by chance."""


def dispersed(
    autonomous: AutonomousModel,
    points: Array,
    gaps: Array,
    side: int,
    keeps_signs: bool,
    generator: np.random.Generator,
) -> Array:
    """A few moves by k·gap, where a gap lies between two paths. A whole k keeps counts whole, and totals as they are.

    Each k is halved until its move is valid, so many starts end near a bound, where other regimes of counts lie. A mean
    field follows its own cloud, which is therefore moved to one `side`, unless that is 0.
    """
    middle = np.median(points, axis=1)
    usual = np.abs(gaps).mean(axis=1)
    near = np.abs(autonomous.guess.moments()[0])
    sizes = np.maximum(np.abs(middle), np.where(near > 0, near, 1))
    reach = np.clip(_SIZES * finite(sizes / usual)[autonomous.free].max(), _GAPS, _MOST_GAPS)
    lower, upper = _ranges(autonomous, points, keeps_signs)
    lower = np.maximum(lower, middle - reach * usual)
    upper = np.minimum(upper, middle + reach * usual)
    lower, upper = np.where(usual > 0, [lower, upper], [[-np.inf], [np.inf]])[..., None]
    found = points.copy()
    is_valid = _validity(autonomous, points)
    count = points.shape[1]
    for _ in range(_MOVES):
        moves = generator.permutation(gaps, axis=1) * generator.choice([-1, 1], count)
        moves = side * np.abs(moves) if side else moves
        factors = np.ceil(reach / 2 ** generator.exponential(2, count))
        while factors.any():
            far = found + factors * moves
            taken = ((far >= lower) & (far <= upper)).all(axis=0) & is_valid(far)
            found[:, taken] = far[:, taken]
            factors = np.where(taken, 0, factors // 2)
    return found


def _ranges(autonomous: AutonomousModel, points: Array, keeps_signs: bool) -> tuple[Array, Array]:
    lower, upper = np.full((2, len(points)), np.inf) * [[-1], [1]]
    for state, (x, row) in enumerate(zip(autonomous.system.states, points, strict=True)):
        is_count = x not in autonomous.system.flowing
        if (is_count or keeps_signs) and row.min() >= 0:
            lower[state] = _LOWEST * row.min()
        if is_count and len(np.unique(row)) <= _LABELS and not _may_rise(autonomous, points, state):
            lower[state] = row.min()
            upper[state] = row.max()
    return lower, upper


def _may_rise(autonomous: AutonomousModel, points: Array, state: int) -> bool:
    """From the largest value that it has in the cloud."""
    top = points.copy()
    top[state] = points[state].max()
    for event in autonomous.system.rules.rated:
        if event.rate is not None and state in event.resets and not event.uniforms:
            rates, targets = autonomous.evaluated([event.rate, event.resets[state]], top)
            if ((rates > 0) & (targets > top[state])).any():
                return True
    return False


def _validity(autonomous: AutonomousModel, points: Array) -> Callable[[Array], Array]:
    """Tells the starts that lie within the walls and edges, and where the equation and the rates are tame."""
    system = autonomous.system
    graph = autonomous.system.graph
    values = autonomous.values(points)
    rates = [event.rate for event in system.rules.rated if event.rate is not None]
    planes = [edge.plane for edge in autonomous.scenario.edges if (edge.plane.distances(points) >= 0).all()]
    pull = graph.greatest(*rates, *(drift_rate(system, state, stiff=False) for state in autonomous.free), 0)
    program = system.program([pull, *rates, *(wall.gap(system.states) for wall in system.rules.mirrors)])
    usual = finite(program(points, values)[0]).mean() or np.inf

    def is_valid(far: Array) -> Array:
        pulls, *sides = program(far, values)
        checks = [pulls <= _STIFFEST * usual, *(side >= 0 for side in sides)]
        checks += [*(plane.distances(far) > 0 for plane in planes), *np.isfinite(system.coefficients(far, values))]
        return np.array(np.all(checks, axis=0))

    return is_valid
