"""From a rough guess to the highest maximum, by multistart: scattered points, and a climb in each basin."""

from contextlib import suppress
from functools import cache, partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError, SolveError
from proxflow.inference.climb import LocalMaximum, climb
from proxflow.inference.objective import Evaluation, Objective

_SPREAD = np.log(5)
"""A first guess is taken to be right within this logarithm."""
_SCATTERED = 4
_BASINS = 2
"""Points for each parameter, and how many of the best may lie in other basins."""
_CHEAP = 8
"""A cheap likelihood gets so many times as many, which still take less time than the rest of its fit."""
_PLATEAU = 0.5
"""A coordinate with less information may be on a plateau beside its bound."""
_DISTANCES = np.arange(0, 7.5, 1.5)
"""It is then tried at these distances from its guess, a trust region apart."""
_MOST_TUNINGS = 5
"""A gate's verdicts and the estimate may chase each other for ever."""
_TRIES = 3
"""Evaluations at the start of a climb. One stiff path can make a random evaluation too costly by chance."""
_FAR_BELOW = 10.0
"""A fall in the log likelihood at which a mirror image of the maximum is of no account."""


def search(objective: Objective) -> list[LocalMaximum]:
    """The highest comes first, and the objective is tuned there."""
    more = _CHEAP if _begin(objective) else 1
    points = sorted(objective.each(_scatter(objective, more), is_optional=True), key=lambda one: -one.log)
    if not objective.tuning.is_cheap and not np.array_equal(points[0].at, objective.space.guess):
        with suppress(RequestError, SolveError):
            if objective.tune(points[0].at):
                points = sorted((objective(one.at) for one in points[: _BASINS + 1]), key=lambda point: -point.log)
    maxima = [up_from(objective, points[0].at)]
    for point in points[1 : 1 + _BASINS * more]:
        if all(_is_parted(objective, point, one.point) for one in maxima):
            maxima.append(up_from(objective, point.at))
    maxima.sort(key=lambda one: -one.point.log)
    maxima = _with_mirrors(objective, maxima)
    return [retuned(objective, _off_plateaus(objective, maxima[0])), *maxima[1:]]


def up_from(objective: Objective, at: Array, free: Array | None = None) -> LocalMaximum:
    free = np.ones(len(at), bool) if free is None else free
    differencing = objective.differencing
    tolerance = 0.3 + free.sum() / 20 if differencing.is_noisy else 4 * differencing.resolution
    for _ in range(_TRIES if differencing.is_noisy else 1):
        if np.isfinite((start := objective(at)).log):
            break
    return climb(objective, differencing, partial(objective.space.scaling, free), start, tolerance)


def retuned(objective: Objective, maximum: LocalMaximum) -> LocalMaximum:
    """The choices are made again at the estimate, until they stay as they are."""
    for _ in range(_MOST_TUNINGS):
        if not objective.tune(maximum.point.at, maximum.point):
            break
        maximum = up_from(objective, maximum.point.at)
    return maximum._replace(point=objective(maximum.point.at))


def _begin(objective: Objective) -> bool:
    """Tunes at the guess, or else near it. Returns whether the likelihood is cheap."""
    failure = None
    for at in _scatter(objective, 1):
        try:
            objective.tune(at)
        except (RequestError, SolveError) as error:
            failure = failure or error
        else:
            return objective.tuning.is_cheap
    assert failure
    raise SolveError(f"The fit cannot begin at the first guesses, or near them. {failure.detail}", failure.code)


def _scatter(objective: Objective, more: int) -> Array:
    """The guess comes first. Only a cheap likelihood is tried all over a prior, whose far values may be very stiff."""
    space = objective.space
    levels = _halton(_SCATTERED * more * len(space.guess), len(space.guess))
    far = [space.of_prior(levels)] if space.has_priors and more > 1 else []
    return np.vstack([space.guess, space.around_guess(_SPREAD * (2 * levels - 1)), *far])


@cache
def _halton(count: int, size: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(size, seed=0).random(count))


def _off_plateaus(objective: Objective, maximum: LocalMaximum) -> LocalMaximum:
    """Close to its bound a parameter has no slope in its coordinate, though a larger value may be far better."""
    space = objective.space
    for _ in range(len(space.guess)):
        at = maximum.point.at
        tried = []
        for index in np.flatnonzero(~space.is_linear & (maximum.information.diagonal() < _PLATEAU)):
            away = at[index] - space.guess[index]
            own = np.arange(len(at)) == index
            offsets = np.sign(away) * _DISTANCES[abs(away) > _DISTANCES + 1]
            tried += [objective(np.where(own, space.guess + one, at), is_optional=True) for one in offsets]
        best = max(tried, key=lambda one: one.log, default=maximum.point)
        if best.log < maximum.point.log + 0.01 + 4 * best.noise:
            break
        maximum = up_from(objective, best.at)
    return maximum


def _is_parted(objective: Objective, point: Evaluation, maximum: Evaluation) -> bool:
    """Whether a valley lies between the two."""
    lowest = min(point.log, maximum.log) - 1 - 4 * point.noise
    return bool(np.isfinite(point.log)) and -np.inf < objective((point.at + maximum.at) / 2, True).log < lowest


def _with_mirrors(objective: Objective, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
    """A parameter such as a noise may count only by its square. Of two equal maxima, the guess's sign goes first."""
    space = objective.space
    for index in np.flatnonzero((space.lower < 0) & (space.upper > 0)):
        top = maxima[0]
        values = space.values(top.point.at)
        is_turned = values[index] * space.values(space.guess)[index] < 0
        values[index] *= -1
        if (is_turned or space.has_priors) and space.lower[index] < values[index] < space.upper[index]:
            signs = np.where(np.arange(len(values)) == index, -1, 1)
            mirror = objective(space.inward(values))
            if is_turned and mirror.log > top.point.log - 4 * objective.differencing.resolution:
                maxima = [up_from(objective, mirror.at), *maxima]
            elif space.has_priors and mirror.log > top.point.log - _FAR_BELOW:
                maxima = [*maxima, top._replace(point=mirror, information=top.information * np.outer(signs, signs))]
    return maxima
