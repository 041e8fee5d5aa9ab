"""The log density at one time, as the kernel evaluates it."""

from dataclasses import dataclass

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.projection.equation import Equation, Terms
from proxflow.densities.projection.features import Features
from proxflow.kernels import series


@dataclass(frozen=True, eq=False)
class Basis:
    """Features of covariates that are standardised on the cloud at one time. Points come in whole blocks of lanes."""

    equation: Equation
    time: float
    centres: Array
    scales: Array
    """Both are columns."""
    features: Features

    @classmethod
    def on(cls, equation: Equation, time: float, points: Array, features: Features) -> "Basis":
        values = equation.values(points, time)
        centres = values.mean(axis=1, keepdims=True)
        scales = values.std(axis=1, keepdims=True)
        return cls(equation, time, centres, np.where(scales > 1e-13 * np.abs(centres), scales, 1), features)

    def terms(self, points: Array, velocity: Array) -> Terms:
        """Returns those of the standardised covariates."""
        terms = self.equation.terms(points, self.time, velocity)
        one, other = self.equation.pairs
        couplings = terms.couplings / (self.scales[one] * self.scales[other])
        return Terms(
            (terms.covariates - self.centres) / self.scales, terms.rates / self.scales, couplings, terms.source
        )

    def sum(self, coefficients: Array, points: Array, slopes: bool) -> tuple[Array, Array]:
        """The sum of the features, and its gradient if `slopes` are wanted."""
        z = (self.equation.values(points, self.time) - self.centres) / self.scales
        sums = np.zeros(z.shape[1])
        by_covariates = np.zeros((len(z) * slopes, z.shape[1]))
        series.evaluate(self.features.layout, coefficients, z, sums, by_covariates)
        return sums, self.equation.gradient(points, self.time, by_covariates / self.scales) if slopes else by_covariates


def design(features: Features, terms: Terms, plain: Array, operated: Array) -> Array:
    """A row of plain·φ + operated·Lφ for each feature φ, where L is the operator of these terms."""
    rows = np.empty((len(features), len(plain)))
    series.design(features.layout, terms.covariates, terms.rates, terms.couplings, np.array([plain, operated]), rows)
    return rows


@dataclass(frozen=True, eq=False)
class Surface:
    """The log density u at one time, as a sum of features."""

    basis: Basis
    coefficients: Array

    @property
    def time(self) -> float:
        return self.basis.time

    def value(self, points: Array) -> Array:
        return self.basis.sum(self.coefficients, points, False)[0]

    def value_and_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.basis.sum(self.coefficients, points, True)

    def rate(self, points: Array, gradients: Array, velocity: Array) -> Array:
        """How fast the equation says that it changes, for an observer with that velocity."""
        basis = self.basis
        terms = basis.terms(points, velocity + basis.equation.spread(points, self.time, gradients))
        ones = np.ones(points.shape[1])
        return terms.source + self.coefficients @ design(basis.features, terms, 0 * ones, ones)
