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

_PLAIN = 0.2
"""This share of the draws has no shift, so no weight from a shift is over 5."""
_EVEN_SLOTS = 0.3
"""This share of the draws takes every Gaussian or particle of the start alike, however light it is."""
_DRAWS = 2048
"""A round of the cross-entropy method has so many."""
_ELITE = 0.1
"""This share of them, the nearest to the outcome, sets the next centres."""
_MOST_ROUNDS = 14
"""Each round gains about a factor of ten, so these reach past 1e-12."""
_STALLED = 0.15
"""A round that gains fewer standard deviations of the distance is the last."""
_CLUSTERS = 4
"""The elite is cut into so many, for an outcome that has several ways to it."""
_FARTHEST = 8.0
"""No centre lies more standard deviations out, where the chance is 1e-15."""
Route = Callable[[Draws], Array]
"""Runs paths from some draws, and gives how far each stays from its end."""


class Proposal(NamedTuple):
    """A mixture of unit Gaussians, from which the start's normal scores are drawn."""

    centres: Array
    """Each has a row, and the first is zero."""

    def draw(self, start: ScoredStart, count: int, generator: np.random.Generator) -> tuple[Draws, Array]:
        """Returns the draws with their weights, whose sum has the mean 1."""
        from scipy.special import logsumexp

        others = len(self.centres) - 1
        held = start.weights > 0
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
    centres = np.empty((0, start.size))
    level = np.inf
    for _ in range(_MOST_ROUNDS):
        draws, weights = Proposal(np.r_[np.zeros((1, start.size)), centres]).draw(start, _DRAWS, generator)
        distances = route(draws)
        before = level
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
