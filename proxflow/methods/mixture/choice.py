"""Choice: searches lags and cells by the likelihood of held-out paths, and shares the mass among the best."""

import numpy as np

from proxflow.gaussians import Mixture, blend
from proxflow.methods.mixture.candidates import Candidate, Candidates, Choice
from proxflow.methods.mixture.layers import Layers

_KEPT = 3
_BEND, _STEEP = 0.2, 0.015
"""The lag times the drift's curvature, or the noise's steepness, that was best across the test problems."""
_WORTH_MORE_CELLS = 3e-4
_ROUGH = 0.06
"""A gap between the halves above which smoother cells are worth their cost."""


def search(candidates: Candidates) -> list[Candidate]:
    """Climbs from a first guess, and returns all that it tried, best first."""
    layers = candidates.layers
    level = 1 + int(np.argmin(np.abs(np.log(layers.lags[1:] / natural_lag(layers)))))
    _climb(candidates, Choice(level, _usual_cells(candidates, len(layers[level].directions))))
    # Kernels can all be wrong alike, as when they straddle a jump in the drift, which leaves no slope to climb.
    if (best := candidates.ranked()[0]).verdict.score > -np.inf and layers.misfit(best.mixture):
        _climb(candidates, best.choice._replace(level=1))
    best = candidates.ranked()[0]
    layer = layers[best.choice.level]
    if len(layer.directions) < layer.frame.rank and (_is_rough(best) or _is_fed(layers, layer.lag)):
        level, cells = min(best.choice.level + 1, len(layers) - 1), _usual_cells(candidates, layer.frame.rank)
        _try(candidates, Choice(level, cells, wide=True), -3 * _WORTH_MORE_CELLS)
    while (choice := candidates.ranked()[0].choice).cells * 2 * 2 * _KEPT <= candidates.most_components:
        if not _try(candidates, choice._replace(cells=2 * choice.cells), _WORTH_MORE_CELLS):
            break
    if _is_rough(candidates.ranked()[0]):
        soft = choice._replace(soft=True, level=max(choice.level - 1, 0))
        counts = [count for count in (1, 4, 16, 64) if count <= max(choice.cells, 1)]
        best = max((candidates.attempt(soft._replace(cells=count)) for count in counts), key=_score)
        _climb(candidates, best.choice)
    return candidates.ranked()


def combine(candidates: Candidates, ranked: list[Candidate]) -> Mixture:
    """Blends the best few lags. A share falls with how many standard errors its score is behind."""
    by_lag: dict[tuple[int, bool], Candidate] = {}
    for candidate in ranked:
        by_lag.setdefault((candidate.choice.level, candidate.choice.wide), candidate)
    best = list(by_lag.values())[:_KEPT]
    shares = np.exp([-candidates.judges.lead(best[0].verdict, one.verdict) for one in best])
    kept = np.flatnonzero(shares > 0.1)
    return blend(shares[kept] / shares[kept].sum(), [best[index].mixture for index in kept])


def natural_lag(layers: Layers) -> float:
    """The lag over which the equation begins to bend a kernel."""
    bends, steep = (np.trace(form) for form in layers[0].curvature[:2])
    return float(1 / (np.sqrt(bends) / _BEND + steep / _STEEP + 1 / layers.elapsed))


def _is_fed(layers: Layers, lag: float) -> bool:
    """Whether directions that are not split flow into those that are, as a velocity does into a position."""
    split = layers[0].directions / np.linalg.norm(layers[0].directions, axis=1, keepdims=True)
    inflow = split @ layers[0].curvature.flow
    return bool(lag * np.linalg.norm(inflow - inflow @ split.T @ split) > 0.05)


def _usual_cells(candidates: Candidates, directions: int) -> int:
    wanted = min(10 * 4**directions, 256) * (candidates.layers.effective_size / 20_000) ** 0.25
    return int(max(2, min(wanted, candidates.most_components // (2 * _KEPT))))


def _climb(candidates: Candidates, choice: Choice) -> None:
    """Tries longer and shorter lags for as long as the score rises."""
    while True:
        levels = [
            level for level in (choice.level, choice.level - 1, choice.level + 1) if 0 <= level < len(candidates.layers)
        ]
        best = max((candidates.attempt(choice._replace(level=level)) for level in levels), key=_score)
        if _score(best) == -np.inf and choice.level > 1:
            choice = choice._replace(level=choice.level - 2)
        elif best.choice == choice:
            return
        else:
            choice = best.choice


def _try(candidates: Candidates, choice: Choice, margin: float) -> bool:
    """Climbs from `choice` too, if it beats the best so far by `margin`."""
    to_beat = _score(candidates.ranked()[0]) + margin
    if better := _score(candidates.attempt(choice)) > to_beat:
        _climb(candidates, choice)
    return better


def _score(candidate: Candidate) -> float:
    return candidate.verdict.score


def _is_rough(candidate: Candidate) -> bool:
    verdict = candidate.verdict
    return verdict.score == -np.inf or np.abs(np.diff(verdict.probed, axis=0)).mean() > _ROUGH
