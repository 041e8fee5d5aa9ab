"""Importance sampling of the start, which splitting cannot move: unit Gaussians about some centres, in its scores.

The centres come from the cross-entropy method (Rubinstein, 1997). Part of the draws is always from the law itself,
which bounds every weight (Hesterberg, 1995).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.cells import split_cells
from proxflow.laws.scores import Draws, ScoredStart

_PLAIN, _EVEN_SLOTS = 0.2, 0.3
"""The shares of the draws with no shift, and of those that take every Gaussian or particle alike."""
_DRAWS, _ELITE, _MOST_ROUNDS = 2048, 0.1, 14
_STALLED = 0.15
"""In standard deviations of the distance: a round that gains less is the last."""
_CLUSTERS, _FARTHEST = 4, 8.0
Route = Callable[[Draws], Array]
"""Runs paths from some draws, and gives how far each stays from its end."""


class Proposal(NamedTuple):
    centres: Array
    """A row for each. The first is zero."""

    def draw(self, start: ScoredStart, count: int, generator: np.random.Generator) -> tuple[Draws, Array]:
        """With weights whose sum has the mean 1."""
        from scipy.special import logsumexp

        others, held = len(self.centres) - 1, start.weights > 0
        shares = np.r_[_PLAIN, np.full(others, (1 - _PLAIN) / others)] if others else np.ones(1)
        scores = self.centres[generator.choice(len(shares), count, p=shares)].T
        scores = scores + generator.standard_normal(scores.shape)
        logs = self.centres @ scores - (self.centres**2).sum(axis=1)[:, None] / 2
        chances = (1 - _EVEN_SLOTS) * start.weights + _EVEN_SLOTS * held / held.sum()
        slots = generator.choice(len(chances), count, p=chances)
        ratios = np.exp(-logsumexp(logs, axis=0, b=shares[:, None])) * start.weights[slots] / chances[slots]
        return Draws(scores, slots), ratios / count


def find_proposal(start: ScoredStart, routes: Sequence[tuple[Route, bool]], generator: np.random.Generator) -> Proposal:
    """Each route comes with whether the outcome may lie further on, as where noise has a part in it."""
    found = [centre for route in (routes if start.size else ()) for centre in _centres(start, *route, generator)]
    return Proposal(np.array([np.zeros(start.size), *found]))


def _centres(start: ScoredStart, route: Route, goes_on: bool, generator: np.random.Generator) -> Array:
    centres, level = np.empty((0, start.size)), np.inf
    for _ in range(_MOST_ROUNDS):
        draws, weights = Proposal(np.r_[np.zeros((1, start.size)), centres]).draw(start, _DRAWS, generator)
        distances, before = route(draws), level
        level = max(float(np.quantile(distances, _ELITE)), 0)
        elite = distances <= level
        mean = np.average(draws.scores[:, elite], axis=1, weights=weights[elite])
        # Roots of the weights keep a lesser way to the outcome in sight.
        clusters = split_cells(draws.scores[:, elite], np.sqrt(weights[elite] / weights[elite].max()), _CLUSTERS)[1]
        centres = np.r_[mean[None], clusters] if not goes_on or np.linalg.norm(mean) < _STALLED else mean[None]
        if not level or level > before - _STALLED:
            break
    if not level and not goes_on:
        return centres
    # Noise goes the rest of the way, and takes a start that lies further out along with it.
    lengths = np.linalg.norm(centres, axis=1, keepdims=True)
    rays = centres / np.maximum(lengths, 1e-9)
    return np.concatenate([centres, *(radius * rays for radius in np.arange(1.5, _FARTHEST, 1.5))])
