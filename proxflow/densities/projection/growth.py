"""Forward selection: adds the features that explain most of a residual, among those present times one more variable."""

from collections.abc import Callable

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.projection.features import Feature, Features, degree_of, missing_under, raised
from proxflow.densities.projection.squares import Squares, products

_SHORTLIST = 192
_MOST_ADDED = 48
"""One round works out the exact gains of that many candidates, and adds up to this many."""
_LEAST_GAIN = 2e-3
"""A new feature must take this share off the residual's sum of squares."""
_DISCOUNT = 0.85
"""Each degree counts against a candidate by this factor. That halves the time on eight double wells."""
_NEW = 1e-7
"""The least share of a candidate that the present features must leave unexplained."""


def shortlist(
    features: Features, squares: Squares, residual: Array, rows_of: Callable[[Features], Array], run: Run
) -> list[Feature]:
    """Ranks by a cheap score, which takes a candidate's row for the product of a feature's and a variable's."""
    steps = [(variable, by) for variable in range(2 * features.covariates) for by in (1, 2)]
    variables = rows_of(features.like([((variable, by),) for variable, by in steps])).astype(np.float32)
    rows = squares.rows.astype(np.float32)
    gains = products(rows, variables * residual.astype(np.float32), run) ** 2
    scores = np.nan_to_num(gains / products(rows * rows, variables * variables, run))
    present = set(features.members)
    found: dict[Feature, None] = {}
    for flat in np.argsort(-scores, axis=None)[: 8 * _SHORTLIST].tolist():
        feature, step = divmod(flat, len(steps))
        candidate = raised(features.members[feature], steps[step][0], steps[step][1])
        if candidate and candidate not in present:
            found[candidate] = None
        if len(found) == _SHORTLIST:
            break
    # The next power of a variable is nearly explained by those before it, so the cheap score misses it.
    reached = dict(member[0] for member in sorted(present) if len(member) == 1)
    powers = (raised((), variable, reached.get(variable, 0) + by) for variable, by in steps)
    return list(found | dict.fromkeys(filter(None, powers)))


def best_of(
    features: Features, candidates: list[Feature], rows: Array, squares: Squares, residual: Array, room: int, run: Run
) -> list[Feature]:
    """Picks one at a time, each by what it adds to those before. It brings the features under it along."""
    own = products(rows, rows, run)
    explained = squares.within(products(squares.rows, rows, run))
    gram = own - explained.T @ explained
    overlaps = rows @ residual
    discounts = _DISCOUNT ** np.array([degree_of(one) for one in candidates])
    present = set(features.members)
    added: list[Feature] = []
    least = _LEAST_GAIN * (residual @ residual)
    for _ in range(_MOST_ADDED):
        gains = np.where(np.diag(gram) > _NEW * np.diag(own), overlaps**2 / np.diag(gram), 0) * discounts
        best = int(np.argmax(gains))
        if not gains[best] > least or len(added) >= room:
            break
        added += missing_under(candidates[best], present)
        present.update(added)
        column = gram[:, best] / gram[best, best]
        overlaps = overlaps - column * overlaps[best]
        gram = gram - np.outer(column, gram[best])
    return added
