"""Choice: searches lags and cells by the likelihood of held-out paths, and shares the mass among the best."""

import numpy as np

from proxflow.arrays import Array
from proxflow.methods.mixture.candidates import Candidate, Choice, Output

_KEPT = 3
TEMP = 1.0


def search(output: Output) -> list[Candidate]:
    """Climbs from a first guess. Returns the candidates that it tried, best first."""
    first = _first_guess(output)
    _climb(output, first)
    best = _ranked(output)[0].choice
    layer = output.layer(best.level)
    if len(layer.directions) < layer.frame.rank:
        _climb_if_better(output, best._replace(wide=True, cells=_usual_cells(output, layer.frame.rank)))
    while (best := _ranked(output)[0].choice).cells * 6 <= output.most_components:
        if not _climb_if_better(output, best._replace(cells=2 * best.cells), 3e-4):
            break
    if _disagreement(_ranked(output)[0]) > 0.06:
        for cells in (4, 16, 64):
            _climb_if_better(
                output, best._replace(cells=cells, soft=True, level=max(best.level - 1, 0)), force=True
            )
    return _ranked(output)


def shares(output: Output, ranked: list[Candidate]) -> Array:
    """For the first few candidates: a share falls with how many standard errors its score is behind."""
    behind = []
    for candidate in ranked[:_KEPT]:
        gaps = candidate.held_out - ranked[0].held_out
        error = np.linalg.norm((gaps - gaps @ output.judge_weights) * output.judge_weights)
        behind.append((ranked[0].score - candidate.score) / (error + 1e-12))
    weights = np.exp(-np.array(behind) / TEMP)
    weights = weights[: np.flatnonzero(weights > 0.1)[-1] + 1]
    return weights / weights.sum()


def _first_guess(output: Output) -> Choice:
    """The lag over which the equation begins to bend a kernel."""
    now = output.layer(0)
    bends, steep = (np.trace(form) for form in now.curvature)
    lag = 1 / (np.sqrt(bends) / 0.2 + steep / 0.015 + 1 / output.elapsed)
    level = 1 + int(np.argmin(np.abs(np.log(output.lags[1:] / lag))))
    return Choice(level, _usual_cells(output, len(output.layer(level).directions)))


def _usual_cells(output: Output, directions: int) -> int:
    paths = 1 / (output.paths.weights @ output.paths.weights)
    wanted = min(8 * 4**directions, 256) * (paths / 20_000) ** 0.25
    return int(max(2, min(wanted, output.most_components // 6)))


def _climb(output: Output, choice: Choice) -> None:
    """Tries longer and shorter lags for as long as the score rises."""
    while True:
        levels = range(max(choice.level - 1, 0), min(choice.level + 2, len(output.lags)))
        near = [choice._replace(level=level) for level in levels]
        output.attempt(*near)
        best = max(near, key=lambda one: (output.tried[one].score, one == choice))
        if output.tried[best].score == -np.inf and choice.level:
            best = near[0]
        if best == choice:
            return
        choice = best


def _climb_if_better(output: Output, choice: Choice, margin: float = 0.0, force=False) -> bool:
    before = _ranked(output)[0].score
    output.attempt(choice)
    better = output.tried[choice].score > before + margin
    if better or force:
        _climb(output, choice)
    return better


def _ranked(output: Output) -> list[Candidate]:
    return sorted(output.tried.values(), key=lambda candidate: -candidate.score)


def _disagreement(candidate: Candidate) -> float:
    return float(np.abs(candidate.probed[0] - candidate.probed[1]).mean())
