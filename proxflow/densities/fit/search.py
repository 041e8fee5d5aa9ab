"""Searches lags and cells by two-fold cross-validation, climbing from a first guess, and blends the best."""

import numpy as np

from proxflow.densities.fit.candidates import Candidate, Candidates, Choice
from proxflow.densities.fit.lags import Lags
from proxflow.laws.gaussians import Mixture, blend

_KEPT = 3
"""So many lags are blended. Their noises partly cancel, and a fourth would be too far from the best."""
_LEAST_SHARE = 0.1
"""A lag with a smaller share, beside the best one's, would add components and no accuracy."""
_BEND = 0.2
_STEEP = 0.015
"""The lag times the drift's curvature, and times the noise's steepness, were best here on the benchmark's cases."""
_WORTH_MORE_CELLS = 3e-4
"""The gain in score that pays for twice the cells. It is about what an error of 0.02 in the density costs."""
_MOST_LEFT_OUT = 1e-3
"""If images with more of the mass than this find no room, fewer cells are tried."""
_FED = 0.05
"""Unsplit directions matter once they move the split ones by so many standard deviations in a lag, as in `duffing`."""


def search(candidates: Candidates) -> list[Candidate]:
    """Climbs from a first guess, and returns all that it tried, best first."""
    lags = candidates.lags
    level = 1 + int(np.argmin(np.abs(np.log(lags.durations[1:] / natural_lag(lags))))) if len(lags) > 1 else 0
    _climb(candidates, Choice(level, _usual_cells(candidates, len(lags[level].directions))))
    for attempt in (_try_the_shortest_lag, _try_every_direction, _try_few_cells, _try_soft_cells, _try_more_cells):
        attempt(candidates)
    return candidates.ranked()


def _try_the_shortest_lag(candidates: Candidates) -> None:
    """Components can all be wrong alike, as when they straddle a jump in the drift, which leaves no slope to climb."""
    best = candidates.ranked()[0]
    lags = candidates.lags
    if _score(best) == -np.inf or lags.is_confined or lags.misfit(best.mixture):
        _climb(candidates, best.choice._replace(level=min(1, len(lags) - 1)))


def _try_few_cells(candidates: Candidates) -> None:
    """Between walls a long lag makes wide components. A few will do, and only a few have room for their images."""
    if any(one.halves[0].left_out > _MOST_LEFT_OUT for one in candidates.tried.values()):
        for cells in (1, 4, 16):
            _try(candidates, Choice(len(candidates.lags) - 1, cells))


def _try_soft_cells(candidates: Candidates) -> None:
    """Walls, events or a sharp start can leave the noise no time to smooth the cells."""
    if not candidates.lags.gaussian:
        best = candidates.ranked()[0].choice
        _try(candidates, best._replace(soft=True))
        _try(candidates, best._replace(soft=True, level=0))


def _try_every_direction(candidates: Candidates) -> None:
    lags = candidates.lags
    level = candidates.ranked()[0].choice.level
    cloud = lags[level]
    if len(cloud.directions) < cloud.frame.rank and _is_fed(lags, cloud.lag):
        cells = _usual_cells(candidates, cloud.frame.rank)
        _try(candidates, Choice(min(level + 1, len(lags) - 1), cells, wide=True))


def _try_more_cells(candidates: Candidates) -> None:
    while 2 * (choice := candidates.ranked()[0].choice).cells <= _most_cells(candidates):
        if not _try(candidates, choice._replace(cells=2 * choice.cells), _WORTH_MORE_CELLS):
            break


def combine(candidates: Candidates, ranked: list[Candidate]) -> Mixture:
    """Blends the best few lags. A share falls with how many standard errors its score is behind."""
    by_lag: dict[tuple[int, bool], Candidate] = {}
    for candidate in ranked:
        by_lag.setdefault((candidate.choice.level, candidate.choice.wide), candidate)
    best = list(by_lag.values())[:_KEPT]
    shares = np.exp([-candidates.validation.lead(best[0].score, one.score) for one in best])
    kept = np.flatnonzero(shares > _LEAST_SHARE)
    return blend(shares[kept] / shares[kept].sum(), [best[index].mixture for index in kept])


def natural_lag(lags: Lags) -> float:
    """The lag over which the equation begins to bend a Gaussian."""
    bends, steep = (np.trace(form) for form in lags[0].curvature[:2])
    return float(1 / (np.sqrt(bends) / _BEND + steep / _STEEP + 1 / lags.elapsed))


def _is_fed(lags: Lags, lag: float) -> bool:
    """Whether directions that are not split flow into those that are, as a velocity does into a position."""
    split = lags[0].directions / np.linalg.norm(lags[0].directions, axis=1, keepdims=True)
    inflow = split @ lags[0].curvature.flow
    return bool(lag * np.linalg.norm(inflow - inflow @ split.T @ split) > _FED)


def _usual_cells(candidates: Candidates, directions: int) -> int:
    """This first guess is near the best on the benchmark's cases."""
    return int(max(2, min(10 * 4**directions, 256, _most_cells(candidates))))


def _most_cells(candidates: Candidates) -> int:
    """The blend holds both halves of each kept lag."""
    return candidates.most_components // (2 * _KEPT)


def _climb(candidates: Candidates, choice: Choice) -> None:
    """Tries longer and shorter lags for as long as the score rises."""
    while True:
        levels = [choice.level + by for by in (0, -1, 1) if 0 <= choice.level + by < len(candidates.lags)]
        best = max((candidates.attempt(choice._replace(level=level)) for level in levels), key=_score)
        if best.choice == choice or _score(best) == -np.inf:
            return
        choice = best.choice


def _try(candidates: Candidates, choice: Choice, margin: float = 0.0) -> bool:
    """Climbs from `choice` too, if it beats the best so far by `margin`."""
    to_beat = _score(candidates.ranked()[0]) + margin
    if better := _score(candidates.attempt(choice)) > to_beat:
        _climb(candidates, choice)
    return better


def _score(candidate: Candidate) -> float:
    return candidate.score.value
