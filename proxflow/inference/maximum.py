"""Maximum likelihood: the estimate, its errors and its intervals, and what stands in the way of each."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import LocalMaximum
from proxflow.inference.newton import by_newton
from proxflow.inference.objective import Objective
from proxflow.inference.problem import Fitted, not_converged
from proxflow.inference.search import retuned, search, up_from
from proxflow.inference.space import AT_BOUND
from proxflow.inference.surface import by_response_surface
from proxflow.inference.uncertainty import Uncertainty

_MOST_RESTARTS = 3
"""A profile may find a higher point than the search did. If that goes on, the likelihood has no top nearby."""
_WEAK = 0.7
"""The standard error of a coordinate over which its bound may be the best value."""
_REPEATS = 6
"""A noisy comparison of a bound with the maximum takes so many evaluations, for an error of half the noise."""


def maximise(objective: Objective) -> tuple[Fitted, Array]:
    """Also returns the profiles."""
    maximum = search(objective)[0]
    for _ in range(_MOST_RESTARTS):
        maximum, free = _with_bounds(objective, maximum)
        objective.has_outgrown = False
        find = by_response_surface if objective.differencing.is_noisy and free.any() else by_newton
        mle = find(objective, maximum, objective.space.scaling(free, maximum.point.at))
        if mle.trouble and objective.has_outgrown and objective.may_change_filter:
            objective.needs_paths = True
            maximum = retuned(objective, maximum._replace(point=mle.point))
            continue
        found = Uncertainty(objective, mle, maximum.opg, free)
        best = objective.best
        if best.log < mle.point.log + 0.01 + 5 * best.noise + objective.differencing.is_noisy:
            return found.fitted(mle.trouble), found.profiles
        # A parameter that was held on its bound starts again from its guess.
        start = np.where(np.isclose(best.at, maximum.point.at) & ~free, objective.space.guess, best.at)
        maximum = retuned(objective, up_from(objective, start))
    return best_so_far(objective, "higher points kept turning up. Go on from these estimates."), np.empty(0)


def best_so_far(objective: Objective, cause: str) -> Fitted:
    space = objective.space
    at, terms, log, _ = objective.best
    log = float(terms[: -1 if space.has_priors else None].sum()) if np.isfinite(log) else np.nan
    unknown = np.full(len(at), np.nan)
    warnings = [not_converged(space.names, cause)]
    return Fitted(space.values(at), np.outer(unknown, unknown), np.c_[unknown, unknown], unknown, log, warnings)


def _with_bounds(objective: Objective, maximum: LocalMaximum) -> tuple[LocalMaximum, Array]:
    """Holds each parameter on a bound that is as good as the maximum. Also returns which are left free."""
    space = objective.space
    free = np.ones(len(maximum.point.at), bool)
    repeats, tolerance = (_REPEATS, objective.tuning.noise / 2) if objective.differencing.is_noisy else (1, 2e-3)

    def log(index: int, coordinate: float) -> float:
        at = np.where(np.arange(len(free)) == index, coordinate, maximum.point.at)
        first = objective(at).log
        is_far = first < maximum.point.log - 1 - 6 * objective.tuning.noise
        return float(np.mean([first, *(objective(at).log for _ in range(0 if is_far else repeats - 1))]))

    for index in np.flatnonzero(maximum.information.diagonal() < _WEAK**-2).tolist():
        own = maximum.point.at[index]
        side = -1 if np.isinf(space.upper[index]) or (own < 0 and np.isfinite(space.lower[index])) else 1
        if np.isinf(space.lower[index] if side < 0 else space.upper[index]):
            continue
        # The model may not be valid on the bound itself.
        edge = next((one for one in (side * AT_BOUND, own + side * 12) if log(index, one) > -np.inf), own)
        top = log(index, own) - tolerance
        inside = side * min(side * space.guess[index], side * own)
        # One that is as good well inside too is flat, and not on its bound.
        if edge != own and log(index, edge) > top > min(log(index, inside), log(index, inside - 2 * side)):
            free[index] = False
            maximum = up_from(objective, np.where(np.arange(len(free)) == index, edge, maximum.point.at), free)
    return maximum, free
