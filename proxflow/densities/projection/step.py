"""One implicit step: the surface that best obeys the equation on the points, given the surfaces before it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.projection import growth
from proxflow.densities.projection.features import Features
from proxflow.densities.projection.squares import Squares, products
from proxflow.densities.projection.surface import Basis, Surface, design

_OUTLIER = 30
"""A point loses weight where u changes by so many times the median. Without that, `duffing` cannot be projected."""
_FAR = 8.0
"""So it does where a standardised covariate passes this, or its powers would swamp the rest."""


class Fit(NamedTuple):
    """The least-squares solution of a `Problem`."""

    surface: Surface
    squares: Squares
    residual: Array
    """It is weighted."""


class Problem:
    """Asks that u − length·(F(u) + velocity·∇u) = known.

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
        self.basis = basis
        self._points = points
        self._length = length
        self._guess = guess
        self._run = run
        pull = basis.equation.spread(points, basis.time, guess)
        self._terms = basis.terms(points, velocity + 2 * pull)
        self._target = known + length * (self._terms.source - (guess * pull).sum(axis=0))
        gaps = np.abs(self._target - known - np.median(self._target - known))
        # One point at which a coefficient is huge must not decide the fit.
        self.weights = weights / np.hypot(1, gaps / (_OUTLIER * np.median(gaps) + 0.01))
        self.weights /= 1 + (np.abs(self._terms.covariates).max(axis=0) / _FAR) ** 4

    @classmethod
    def of_values(cls, basis: Basis, points: Array, weights: Array, values: Array, run: Run) -> "Problem":
        """Asks only that u has these values."""
        return cls(basis, points, weights, values, 0.0, np.zeros_like(points), np.zeros_like(points), run)

    def fit(self) -> Fit:
        rows = self._rows(self.basis.features)
        return self._solved(self.basis, Squares(rows, products(rows, rows, self._run)), None)

    def grown(self, fit: Fit, most: int) -> Fit:
        """Returns the fit with more features, up to about `most` in all."""
        features = fit.surface.basis.features
        if len(features) >= most:
            return fit
        if not (candidates := growth.shortlist(features, fit.squares, fit.residual, self._values, self._run)):
            return fit
        rows = self._rows(features.like(candidates))
        added = growth.best_of(features, candidates, rows, fit.squares, fit.residual, most - len(features), self._run)
        if not added:
            return fit
        rows = np.concatenate([fit.squares.rows, self._rows(features.like(added))])
        new = products(rows[len(features) :], rows, self._run)
        gram = np.block([[fit.squares.gram, new[:, : len(features)].T], [new]])
        basis = replace(self.basis, features=features.like([*features.members, *added]))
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
