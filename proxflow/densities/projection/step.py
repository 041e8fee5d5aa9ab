"""One implicit step: the surface that best obeys the equation on the points, given the surfaces before it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.projection import growth
from proxflow.densities.projection.features import Features, lowered
from proxflow.densities.projection.squares import Squares, products
from proxflow.densities.projection.surface import Basis, Surface, design

_OUTLIER = 30
"""Times the median change, beyond which a point loses weight."""
_FAR = 8.0
"""The standardised atom from which it does too, or its powers would swamp all other points."""


class Fit(NamedTuple):
    surface: Surface
    squares: Squares
    residual: Array
    """Weighted."""


class Problem:
    """Asks that u − length·(F(u) + velocity·∇u) = known. With a length of zero, that is a plain fit of values.

    F is quadratic in ∇u, and is made linear about a `guess` of that.
    """

    def __init__(
        self,
        basis: Basis,
        points: Array,
        weights: Array,
        known: Array,
        length: float,
        velocity: Array,
        guess: Array,
        run: Run,
    ) -> None:
        self.basis, self._points, self._length, self._guess, self._run = basis, points, length, guess, run
        pull = basis.equation.spread(points, basis.time, guess)
        self._terms = basis.terms(points, velocity + 2 * pull)
        self._target = known + length * (self._terms.source - (guess * pull).sum(axis=0))
        gaps = np.abs(self._target - known - np.median(self._target - known))
        # One point at which a coefficient is huge must not decide the fit.
        self.weights = weights / np.hypot(1, gaps / (_OUTLIER * np.median(gaps) + 0.01))
        self.weights /= 1 + (np.abs(self._terms.atoms).max(axis=0) / _FAR) ** 4

    def fit(self) -> Fit:
        rows = self._rows(self.basis.features)
        return self._solved(self.basis, Squares(rows, products(rows, rows, self._run)), None)

    def grown(self, fit: Fit, most: int, top: int) -> Fit:
        """With more features, and without those that have become idle."""
        features, squares, run = fit.surface.basis.features, fit.squares, self._run
        dropped = (
            growth.idle(features, squares, fit.surface.coefficients, fit.residual) if len(features) > most / 2 else []
        )
        if not (candidates := growth.shortlist(features, squares, fit.residual, self._values, top, run)):
            return fit
        rows, room = self._rows(features.like(candidates)), most - len(features) + len(dropped)
        added = growth.best_of(features, candidates, rows, squares, fit.residual, room, run)
        if not added:
            return fit
        under = {lower for one in added for lower in lowered(one)}
        kept = np.delete(np.arange(len(features)), [k for k in dropped if features.members[k] not in under])
        rows = np.concatenate([squares.rows[kept], self._rows(features.like(added))])
        gram, count = np.empty((len(rows), len(rows))), len(kept)
        gram[:count, :count], gram[count:] = squares.gram[np.ix_(kept, kept)], products(rows[count:], rows, run)
        gram[:count, count:] = gram[count:, :count].T
        basis = replace(self.basis, features=features.like([*(features.members[k] for k in kept), *added]))
        return self._solved(basis, Squares(rows, gram), fit.surface)

    def _solved(self, basis: Basis, squares: Squares, near: Surface | None) -> Fit:
        """Each pass restores what making F linear left out, and reuses the factors."""
        target = self._target * self.weights
        surface = near or Surface(basis, squares.solve(target))
        for _ in range(1 if near else 2):
            change = surface.value_and_gradient(self._points)[1] - self._guess
            extra = self._length * (change * basis.equation.spread(self._points, basis.time, change)).sum(axis=0)
            target = (self._target + np.minimum(extra, 1)) * self.weights
            surface = Surface(basis, squares.solve(target))
        return Fit(surface, squares, target - surface.coefficients @ squares.rows)

    def _rows(self, features: Features) -> Array:
        return design(features, self._terms, self.weights, -self._length * self.weights)

    def _values(self, features: Features) -> Array:
        return design(features, self._terms, np.ones_like(self.weights), np.zeros_like(self.weights))
