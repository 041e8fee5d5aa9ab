"""Sums of products of Hermite polynomials, with their gradients and the action of a second-order operator.

A variable is a standardised covariate z (even) or its bounded form (odd). A product is an earlier product times one
polynomial of one variable, so each costs a few operations however many factors it has.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import FUSED, LANES, aligned_rows, kernel


class Layout(NamedTuple):
    """The features as a tree of products, over a table of each variable's polynomials."""

    firsts: Array
    """Variable l has the rows from firsts[l] to firsts[l + 1] of a table, one for each degree from zero."""
    products: Array
    """For each: the earlier product, the last factor's row, and its covariate. The first is the constant."""
    crossings: Array
    """For each product and earlier factor: their row of `couplings` or zero, the rest of the product, its row."""
    places: Array
    """The place of each feature among the products."""
    own: Array
    """For each covariate, its row of `couplings` with itself."""
    bound: float
    """The bounded form is z/√(1 + z²/bound²)."""


@kernel(FUSED)
def _tabulate(layout: Layout, z: Array, start: int, values: Array, slopes: Array, curvatures: Array) -> None:
    """Each polynomial in use, with two derivatives by z, from the recurrence √n·Hₙ = s·Hₙ₋₁ − √(n − 1)·Hₙ₋₂."""
    for variable in range(len(layout.firsts) - 1):
        first = layout.firsts[variable]
        end = layout.firsts[variable + 1]
        if first == end:
            continue
        source = z[variable // 2, start:]
        taming = (variable % 2) / layout.bound**2
        s = values[first + 1]
        s1 = slopes[first + 1]
        s2 = curvatures[first + 1]
        for k in range(LANES):
            q = 1 / np.sqrt(1 + taming * source[k] * source[k])
            values[first, k] = 1.0
            s[k] = source[k] * q
            s1[k] = q * q * q
            s2[k] = -3 * taming * source[k] * s1[k] * q * q
        for row in range(first + 2, end):
            root = np.sqrt(row - first)
            lower = np.sqrt(row - first - 1)
            last = values[row - 1]
            before = values[row - 2]
            value = values[row]
            slope = slopes[row]
            curvature = curvatures[row]
            for k in range(LANES):
                value[k] = (s[k] * last[k] - lower * before[k]) * (1 / root)
            for k in range(LANES):
                slope[k] = root * last[k] * s1[k]
            for k in range(LANES):
                curvature[k] = root * (lower * before[k] * s1[k] * s1[k] + last[k] * s2[k])


@kernel(FUSED)
def _multiply_out(layout: Layout, values: Array, products: Array) -> None:
    for k in range(LANES):
        products[0, k] = 1.0
    for index in range(1, len(layout.products)):
        target = products[index]
        earlier = products[layout.products[index, 0]]
        factor = values[layout.products[index, 1]]
        for k in range(LANES):
            target[k] = earlier[k] * factor[k]


@kernel(FUSED, allocates=True)
def evaluate(layout: Layout, coefficients: Array, z: Array, sums: Array, gradients: Array) -> None:
    """Adds the sum to `sums`, and its derivatives by z to `gradients` unless that has no rows."""
    rows = layout.firsts[-1]
    count = len(layout.products)
    values = aligned_rows(rows, z)
    slopes = aligned_rows(rows, z)
    curvatures = aligned_rows(rows, z)
    products = aligned_rows(count, z)
    shares = aligned_rows(count, z)
    weights = np.zeros(count)
    for feature in range(len(coefficients)):
        weights[layout.places[feature]] = coefficients[feature]
    for start in range(0, z.shape[1], LANES):
        _tabulate(layout, z, start, values, slopes, curvatures)
        if len(gradients):
            _multiply_out(layout, values, products)
        # Horner's rule: a product's share is its coefficient plus those of the products that are built on it.
        for index in range(count):
            share = shares[index]
            weight = weights[index]
            for k in range(LANES):
                share[k] = weight
        for index in range(count - 1, 0, -1):
            earlier = layout.products[index, 0]
            row = layout.products[index, 1]
            covariate = layout.products[index, 2]
            share = shares[index]
            target = shares[earlier]
            factor = values[row]
            for k in range(LANES):
                target[k] += share[k] * factor[k]
            if len(gradients):
                target = gradients[covariate, start:]
                rest = products[earlier]
                factor = slopes[row]
                for k in range(LANES):
                    target[k] += share[k] * rest[k] * factor[k]
        for k in range(LANES):
            sums[start + k] += shares[0, k]


@kernel(FUSED, allocates=True)
def design(layout: Layout, z: Array, rates: Array, couplings: Array, scales: Array, out: Array) -> None:
    """Fills a row with scales[0]·φ + scales[1]·Lφ for each feature φ.

    L is the second-order operator under which the covariates have these `rates`, and L(ab) − aLb − bLa = 2·coupling.
    """
    rows = layout.firsts[-1]
    count = len(layout.products)
    values = aligned_rows(rows, z)
    slopes = aligned_rows(rows, z)
    moved = aligned_rows(rows, z)
    products = aligned_rows(count, z)
    changes = aligned_rows(count, z)
    for start in range(0, z.shape[1], LANES):
        _tabulate(layout, z, start, values, slopes, moved)
        _multiply_out(layout, values, products)
        for variable in range(len(layout.firsts) - 1):
            rate = rates[variable // 2, start:]
            own = couplings[layout.own[variable // 2], start:]
            for row in range(layout.firsts[variable] + 1, layout.firsts[variable + 1]):
                target = moved[row]
                slope = slopes[row]
                for k in range(LANES):
                    target[k] = target[k] * own[k] + slope[k] * rate[k]
        for index in range(1, count):
            earlier = layout.products[index, 0]
            row = layout.products[index, 1]
            target = changes[index]
            change = changes[earlier]
            rest = products[earlier]
            factor = values[row]
            push = moved[row]
            for k in range(LANES):
                target[k] = change[k] * factor[k] + rest[k] * push[k]
            for crossing in layout.crossings[index]:
                if crossing[0]:
                    both = couplings[crossing[0], start:]
                    rest = products[crossing[1]]
                    one = slopes[row]
                    other = slopes[crossing[2]]
                    for k in range(LANES):
                        target[k] += 2 * both[k] * rest[k] * one[k] * other[k]
        plain = scales[0, start:]
        operated = scales[1, start:]
        for feature in range(len(out)):
            target = out[feature, start:]
            place = layout.places[feature]
            value = products[place]
            change = changes[place]
            for k in range(LANES):
                target[k] = plain[k] * value[k] + operated[k] * change[k]
