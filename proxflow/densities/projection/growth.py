"""Chooses the features that explain most of a residual, among the present ones times one more letter."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.projection.features import Feature, Features, degree_of, lowered, missing_under, raised
from proxflow.densities.projection.squares import Squares, products

_SHORTLIST, _MOST_ADDED = 192, 48
_LEAST_GAIN, _LEAST_WORTH = 2e-3, 2e-4
"""Of the residual's sum of squares: for a feature to be added, and to stay."""
_TIMIDITY = 0.85
"""Each degree counts against a candidate by this factor, since low degrees behave better in the tails."""
_NEW = 1e-7
"""The least share of a candidate that the present features must leave unexplained."""


def shortlist(
    features: Features, squares: Squares, residual: Array, rows_of: Callable[[Features], Array], top: int, run: Run
) -> list[Feature]:
    """By a cheap score, which takes a candidate's row for the product of a feature's and a letter's."""
    steps = [(letter, by) for letter in range(2 * features.atoms) for by in (1, 2)]
    letters = rows_of(features.like([((letter, by),) for letter, by in steps])).astype(np.float32)
    rows = squares.rows.astype(np.float32)
    gains = products(rows, letters * residual.astype(np.float32), run) ** 2
    scores = np.nan_to_num(gains / products(rows * rows, letters * letters, run))
    present, found = set(features.members), dict[Feature, None]()
    for flat in np.argsort(-scores, axis=None)[: 8 * _SHORTLIST].tolist():
        feature, step = divmod(flat, len(steps))
        if (
            candidate := raised(features.members[feature], steps[step][0], steps[step][1], top)
        ) and candidate not in present:
            found[candidate] = None
        if len(found) == _SHORTLIST:
            break
    # The next power of a letter is nearly explained by those before it, so the cheap score misses it.
    reached = dict(member[0] for member in sorted(present) if len(member) == 1)
    powers = (raised((), letter, reached.get(letter, 0) + by, top) for letter, by in steps)
    return list(found | dict.fromkeys(filter(None, powers)))


def best_of(
    features: Features, candidates: list[Feature], rows: Array, squares: Squares, residual: Array, room: int, run: Run
) -> list[Feature]:
    """Picks one at a time, each by what it adds to those before. It brings the features under it along."""
    own, explained = products(rows, rows, run), squares.within(products(squares.rows, rows, run))
    gram, overlaps = own - explained.T @ explained, rows @ residual
    discounts = _TIMIDITY ** np.array([degree_of(one) for one in candidates])
    present, added, least = set(features.members), list[Feature](), _LEAST_GAIN * (residual @ residual)
    for _ in range(_MOST_ADDED):
        gains = np.where(np.diag(gram) > _NEW * np.diag(own), overlaps**2 / np.diag(gram), 0) * discounts
        best = int(np.argmax(gains))
        if not gains[best] > least or len(added) >= room:
            break
        added += missing_under(candidates[best], present)
        present.update(added)
        column = gram[:, best] / gram[best, best]
        overlaps, gram = overlaps - column * overlaps[best], gram - np.outer(column, gram[best])
    return added


def idle(features: Features, squares: Squares, coefficients: Array, residual: Array) -> list[int]:
    """The places of features that do next to nothing, and on which no other stands."""
    needed = {lower for member in features.members for lower in lowered(member)}
    worth = squares.worth(coefficients)
    weak = np.flatnonzero(worth < _LEAST_WORTH * (residual @ residual))
    free = [k for k in weak[np.argsort(worth[weak])].tolist() if features.members[k] not in needed]
    return [k for k in free if not _is_quadratic(features.members[k])][:_MOST_ADDED]


def _is_quadratic(feature: Feature) -> bool:
    return degree_of(feature) <= 2 and not any(letter % 2 for letter, _ in feature)
