"""Maximum likelihood: the estimate, its errors and its intervals, and what stands in the way of each."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.inference.climb import Summit
from proxflow.inference.errors import Errors
from proxflow.inference.objective import Objective
from proxflow.inference.peak import exact_peak
from proxflow.inference.problem import Fitted, not_converged
from proxflow.inference.search import search, settled, up_from
from proxflow.inference.space import AT_BOUND
from proxflow.inference.surface import noisy_peak

_MOST_RESTARTS = 3
_WEAK = 0.7
"""The standard error of a coordinate over which its bound may be the best value."""
_REPEATS = 6
"""Of a noisy evaluation, to compare a bound with the summit."""


def maximise(objective: Objective) -> tuple[Fitted, Array]:
    """With the profiles."""
    summit = search(objective)[0]
    for _ in range(_MOST_RESTARTS):
        summit, free = _with_bounds(objective, summit)
        objective.has_outgrown = False
        find = noisy_peak if objective.grain.is_noisy and free.any() else exact_peak
        peak = find(objective, summit, objective.space.ruler(free, summit.point.at))
        if peak.trouble and objective.has_outgrown and objective.may_change_filter:
            objective.needs_paths = True
            summit = settled(objective, summit._replace(point=peak.point))
            continue
        found = Errors(objective, peak, summit.outer, free)
        best = objective.best
        if best.log < peak.point.log + 0.01 + 5 * best.noise + objective.grain.is_noisy:
            return found.fitted(peak.trouble), found.profiles
        # A parameter that was held on its bound starts again from its guess.
        start = np.where(np.isclose(best.at, summit.point.at) & ~free, objective.space.guess, best.at)
        summit = settled(objective, up_from(objective, start))
    return best_so_far(objective, "higher points kept turning up. Go on from these estimates."), np.empty(0)


def best_so_far(objective: Objective, cause: str) -> Fitted:
    space, (at, terms, _) = objective.space, objective.best
    unknown, log = np.full(len(at), np.nan), terms[: -1 if space.has_priors else None].sum()
    log = float(log) if np.isfinite(terms.sum()) else np.nan
    warnings = [not_converged(space.names, cause)]
    return Fitted(space.values(at), np.outer(unknown, unknown), np.c_[unknown, unknown], unknown, log, warnings)


def _with_bounds(objective: Objective, summit: Summit) -> tuple[Summit, Array]:
    """Holds each parameter on a bound that is as good as the summit. With which are left free."""
    space, free = objective.space, np.ones(len(summit.point.at), bool)
    repeats, tolerance = (_REPEATS, objective.noise / 2) if objective.grain.is_noisy else (1, 2e-3)

    def log(index: int, coordinate: float) -> float:
        at = np.where(np.arange(len(free)) == index, coordinate, summit.point.at)
        first = objective(at).log
        is_far = first < summit.point.log - 1 - 6 * objective.noise
        return float(np.mean([first, *(objective(at).log for _ in range(0 if is_far else repeats - 1))]))

    for index in np.flatnonzero(summit.information.diagonal() < _WEAK**-2).tolist():
        own = summit.point.at[index]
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
            summit = up_from(objective, np.where(np.arange(len(free)) == index, edge, summit.point.at), free)
    return summit, free
