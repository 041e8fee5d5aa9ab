"""From a rough guess to the highest summit: a scatter of points, and a climb in each basin that they show."""

from contextlib import suppress
from functools import partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError, SolveError
from proxflow.inference.climb import Summit, climb
from proxflow.inference.objective import Objective, Point

_SPREAD = np.log(5)
_SCATTERED, _BASINS = 4, 2
"""Points for each parameter, and how many of the best may lie in other basins. A cheap likelihood gets more."""
_CHEAP = 8
_PLATEAU, _RUNGS = 0.5, np.arange(0, 7.5, 1.5)
"""The information under which a coordinate may be on one, and the distances from its guess that are then tried."""
_MOST_SETTLINGS = 5
_TRIES = 3
"""At the start of a climb. One stiff path can make a random evaluation too costly by chance."""
_FAR_BELOW = 10.0
"""A fall in the log likelihood at which a mirror image of the summit is of no account."""


def search(objective: Objective) -> list[Summit]:
    """The highest comes first, and the objective is settled there."""
    more = _CHEAP if _begin(objective) else 1
    points = sorted(objective.each(_scatter(objective, more), is_optional=True), key=lambda one: -one.log)
    if not objective.is_cheap and not np.array_equal(points[0].at, objective.space.guess):
        with suppress(RequestError, SolveError):
            if objective.settle(points[0].at):
                points = sorted((objective(one.at) for one in points[: _BASINS + 1]), key=lambda point: -point.log)
    summits = [up_from(objective, points[0].at)]
    for point in points[1 : 1 + _BASINS * more]:
        if all(_is_parted(objective, point, one.point) for one in summits):
            summits.append(up_from(objective, point.at))
    summits.sort(key=lambda one: -one.point.log)
    summits = _with_mirrors(objective, summits)
    return [settled(objective, _off_plateaus(objective, summits[0])), *summits[1:]]


def up_from(objective: Objective, at: Array, free: Array | None = None) -> Summit:
    free, grain = np.ones(len(at), bool) if free is None else free, objective.grain
    tolerance = 0.3 + free.sum() / 20 if grain.is_noisy else 4 * grain.resolution
    for _ in range(_TRIES if grain.is_noisy else 1):
        if np.isfinite((start := objective(at)).log):
            break
    return climb(objective, grain, partial(objective.space.ruler, free), start, tolerance)


def settled(objective: Objective, summit: Summit) -> Summit:
    """The choices are made again at the estimate, until they stay as they are."""
    for _ in range(_MOST_SETTLINGS):
        if not objective.settle(summit.point.at, summit.point):
            break
        summit = up_from(objective, summit.point.at)
    return summit._replace(point=objective(summit.point.at))


def _begin(objective: Objective) -> bool:
    """Settles at the guess, or else near it. Returns whether the likelihood is cheap."""
    failure = None
    for at in _scatter(objective, 1):
        try:
            objective.settle(at)
        except (RequestError, SolveError) as error:
            failure = failure or error
        else:
            return objective.is_cheap
    assert failure
    raise SolveError(f"The fit cannot begin at the first guesses, or near them. {failure.detail}", failure.code)


def _scatter(objective: Objective, more: int) -> Array:
    """The guess comes first. Only a cheap likelihood is tried all over a prior, whose far values may be very stiff."""
    from scipy.stats import qmc

    space = objective.space
    levels = qmc.Halton(len(space.guess), seed=0).random(_SCATTERED * more * len(space.guess))
    far = [space.of_prior(levels)] if space.has_priors and more > 1 else []
    return np.vstack([space.guess, space.around_guess(_SPREAD * (2 * levels - 1)), *far])


def _off_plateaus(objective: Objective, summit: Summit) -> Summit:
    """Close to its bound a parameter has no slope in its coordinate, though a larger value may be far better."""
    space = objective.space
    for _ in range(len(space.guess)):
        at, tried = summit.point.at, []
        for index in np.flatnonzero(~space.is_linear & (summit.information.diagonal() < _PLATEAU)):
            side, own = np.sign(at[index] - space.guess[index]), np.arange(len(at)) == index
            rungs = _RUNGS[abs(at[index] - space.guess[index]) > _RUNGS + 1]
            tried += [objective(np.where(own, space.guess + side * rung, at), is_optional=True) for rung in rungs]
        best = max(tried, key=lambda one: one.log, default=summit.point)
        if best.log < summit.point.log + 0.01 + 4 * best.noise:
            break
        summit = up_from(objective, best.at)
    return summit


def _is_parted(objective: Objective, point: Point, summit: Point) -> bool:
    """By a valley."""
    lowest = min(point.log, summit.log) - 1 - 4 * point.noise
    return bool(np.isfinite(point.log)) and -np.inf < objective((point.at + summit.at) / 2, True).log < lowest


def _with_mirrors(objective: Objective, summits: list[Summit]) -> list[Summit]:
    """A parameter such as a noise may count only by its square. Of two equal summits, the guess's sign goes first."""
    space = objective.space
    for index in np.flatnonzero((space.lower < 0) & (space.upper > 0)):
        top = summits[0]
        values = space.values(top.point.at)
        is_turned = values[index] * space.values(space.guess)[index] < 0
        values[index] *= -1
        if (is_turned or space.has_priors) and space.lower[index] < values[index] < space.upper[index]:
            signs = np.where(np.arange(len(values)) == index, -1, 1)
            mirror = objective(space.inward(values))
            if is_turned and mirror.log > top.point.log - 4 * objective.grain.resolution:
                summits = [up_from(objective, mirror.at), *summits]
            elif space.has_priors and mirror.log > top.point.log - _FAR_BELOW:
                summits = [*summits, top._replace(point=mirror, information=top.information * np.outer(signs, signs))]
    return summits
