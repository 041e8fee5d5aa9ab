"""Statistics of the whole ensemble at one time, with the standard errors of the simulation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.common.run import Run
from proxflow.errors import SolveError
from proxflow.laws.initial import ParticleStart
from proxflow.laws.marginals import KNOT_LEVELS
from proxflow.models.rules import UNDEFINED
from proxflow.outputs.certainty import Certainty, is_chance
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.replicas import Replicas
from proxflow.requests.scenario import Scenario

Stderr = Callable[[Array], float]
"""Of a weighted mean over the paths, from the values' offsets from it."""
Reader = Callable[[Ensemble], Array]
"""Gives a value on each path, or NaN where it has none."""
_LEAST_LENGTH = 0.4
"""Of the mean on the unit circle, times √paths. It gives the mean of an even law the error of a random angle."""
_BY_LEVEL = ("quantiles", "quantile_stderr", "mean_below", "mean_above")
_LARGEST = 1e150
"""Of a value, whose square must be finite too."""
_LIGHT = 4
"""A kurtosis under which equal paths give a variance nearly as well as a Gaussian's."""


class Tail(NamedTuple):
    """How much of one state's variance a few paths make up."""

    variance_error: float
    """Its standard error, as a share of it."""
    paths: float
    """The effective number of the paths that count."""
    farthest: float


class _Sample(NamedTuple):
    """Values on some of the paths."""

    values: Array
    weights: Array
    places: Array | None
    """The levels of the sorted values, if those are equal draws."""
    stderr: Stderr

    def quantile_function(self) -> Callable[[Array], Array]:
        """Interpolates between equal draws. Between given or weighted points there may be no mass at all."""
        if (places := self.places) is not None:
            ordered = np.sort(self.values)
            return lambda levels: np.interp(levels, places, ordered)
        order = np.argsort(self.values)
        order = order[self.weights[order] > 0]
        below = np.cumsum(self.weights[order])[:-1]
        return lambda levels: self.values[order[np.searchsorted(below, levels)]]


@dataclass
class Summary:
    """The statistics of one output time."""

    points: Array
    weights: Array
    mean: Array
    mean_stderr: Array
    covariance: Array
    knots: Array
    quantiles: Array
    quantile_stderr: Array
    expectations: list[dict[str, Any]]
    """The fields of each `Estimate`."""
    tails: list[Tail]


class Statistics:
    """Computes weighted means, quantiles and tail means, with standard errors that suit how the paths were drawn."""

    def __init__(self, scenario: Scenario, run: Run) -> None:
        self._scenario = scenario
        self._run = run
        self._levels = np.array(scenario.request.quantiles or [])
        self._programs = {name: scenario.system.observer([node]) for name, node in scenario.expectations.items()}
        self._weights = np.empty(0)
        self.certainty = Certainty(scenario)
        self.replicas: Replicas | None = None
        """Under a mean field. No standard error is then less than their scatter."""

    def weigh(self, weights: Array, stderr: Stderr | None) -> None:
        """`stderr` stands in for the usual one where the paths are not independent."""
        if weights is not self._weights:
            self._even_levels = (np.arange(len(weights)) + 0.5) / len(weights) if np.ptp(weights) == 0 else None
        self._weights = weights
        self._stderr = stderr
        self.effective_size = effective_size(weights)

    def summarise(self, paths: Ensemble, values: Mapping[str, Array] | None = None) -> Summary:
        mean, covariance, points = paths.region.moments(paths.points, self._weights)
        found = np.array(self._run.map(lambda row: self._quantiles(row, paths), list(points), points.size > 2**14))
        quantiles, errors, knots = np.split(found, [len(self._levels), 2 * len(self._levels)], axis=1)
        if not (moving := paths.tally.moving).all():
            knots = _knots(points[:, moving], self._weights[moving])
        stderr = np.array([self.stderr(row, paths) for row in self._influences(points, mean, paths)])
        if self.replicas:
            stderr = np.maximum(stderr, self.replicas.mean_stderr)
            errors = np.maximum(errors, self._scatter_of_quantiles(paths, self.replicas))
        if (
            self._stderr or self.replicas
        ) and stderr.any():  # Paths that share ancestors or noise are worth fewer than their weights say.
            worth = np.diag(covariance)[stderr > 0] / stderr[stderr > 0] ** 2
            self.effective_size = float(np.clip(worth.min(), 1, self.effective_size))
        returned = self._weights[: self._scenario.particles]
        return Summary(
            paths.points[:, : self._scenario.particles].T.copy(),
            returned / returned.sum(),
            mean,
            stderr,
            covariance,
            knots,
            quantiles.T,
            errors.T,
            [self._expectation(name, paths, values) for name in self._programs],
            [self._tail(row, centre, paths) for row, centre in zip(points, mean, strict=True)],
        )

    def _influences(self, points: Array, mean: Array, paths: Ensemble) -> Iterator[Array]:
        """How far each path moves each mean. A circular mean is the less certain the more evenly the paths lie."""
        for state, (row, centre) in enumerate(zip(points, mean, strict=True)):
            offsets = row - centre
            if state in paths.system.rules.periods:
                radius = np.ptp(paths.region.bounds[state]) / (2 * np.pi)
                length = max(np.cos(offsets / radius) @ self._weights, _LEAST_LENGTH * self.effective_size**-0.5)
                offsets = radius * np.sin(offsets / radius) / length
            yield offsets

    def _tail(self, values: Array, mean: float, paths: Ensemble) -> Tail:
        """From the law alone, since what a filter's paths share says nothing of it.

        If most paths have one value, as when a state is 0 or 1, only the others can have a tail.
        """
        squares = np.square(values - mean)
        # Most laws are seen to be light by their kurtosis alone.
        if (
            0 < (squares * squares) @ self._weights < _LIGHT * (squares @ self._weights) ** 2
            and self._even_levels is not None
        ):
            return Tail(0.0, self.effective_size, 0.0)
        sample = np.sort(values[:: len(values) // 64 + 1])
        usual = sample[len(sample) // 2]
        apart = values != usual
        is_sparse = (share := self._weights @ apart) < 0.5
        offsets = values - (usual if is_sparse else mean)
        squares = (offsets / (np.abs(offsets).max() or 1)) ** 2
        if not (variance := squares @ self._weights) > 0:
            return Tail(0.0, self.effective_size, 0.0)
        error = self._own_stderr(squares / variance - (apart / share if is_sparse else 1), paths)
        return Tail(error, self.effective_size * (share if is_sparse else 1), float(np.abs(values).max()))

    def is_random(self, paths: Ensemble) -> bool:
        """Given particles are exact until noise has acted on them."""
        if self._stderr or not isinstance(self._scenario.start, ParticleStart):
            return True
        return paths.system.is_random and bool(paths.index or paths.tally.resets.any())

    def stderr(self, offsets: Array, paths: Ensemble) -> float:
        """Of the weighted mean of values, from their offsets from it."""
        return self._stderr(offsets) if self._stderr else self._own_stderr(offsets, paths)

    def _own_stderr(self, offsets: Array, paths: Ensemble) -> float:
        if not self.is_random(paths):
            return 0.0
        count = len(offsets)
        rows = self._scenario.particles
        if isinstance(self._scenario.start, ParticleStart) and count > rows and not self._stderr:
            # The particles are given, so only the scatter among the copies of each is simulation noise.
            within = offsets.reshape(-1, rows).var(axis=0, ddof=1)
            return float(np.sqrt(count // rows * self._weights[:rows] ** 2 @ within))
        return float(np.linalg.norm(offsets * self._weights) * np.sqrt(count / max(count - 1, 1)))

    def describe(self, read: Reader | None, paths: Ensemble, values: Array, quantiles: bool = True) -> dict[str, Any]:
        """The fields of an `Estimate`, over the paths that have a value. `read` gives the `values` on other paths."""
        has_value = ~np.isnan(values) & (self._weights > 0)
        asked = quantiles and self._scenario.request.quantiles is not None
        if not has_value.any():
            found: dict[str, Any] = dict.fromkeys(("value", "stderr", "std"), np.nan)
            return found | dict.fromkeys(_BY_LEVEL if asked else (), np.nan * self._levels)
        sample = self._whole(values, paths) if has_value.all() else self._part(values, has_value, paths)
        values = sample.values
        weights = sample.weights
        mean = float(np.clip(values @ weights, values.min(), values.max()))
        size = np.abs(values - mean).max() or 1.0
        found = {"value": mean, "stderr": sample.stderr(values - mean)}
        found["std"] = size * np.sqrt(((values - mean) / size) ** 2 @ weights)
        found |= self._expected_shortfalls(sample) if asked else {}
        if self.replicas and read:
            scatter = self.replicas.stderr(lambda one: _mean_and_quantiles(read(one), one.weights, self._levels))
            found["stderr"] = max(found["stderr"], float(scatter[0]))
            found |= {"quantile_stderr": np.maximum(found["quantile_stderr"], scatter[1:])} if asked else {}
        return found

    def _whole(self, values: Array, paths: Ensemble) -> _Sample:
        places = self._even_levels if self.is_random(paths) else None
        return _Sample(values, self._weights, places, partial(self.stderr, paths=paths))

    def _part(self, values: Array, chosen: Array, paths: Ensemble) -> _Sample:
        """A mean over some paths is a ratio of two means over all."""
        mass = self._weights @ chosen
        count = int(chosen.sum())

        def stderr(offsets: Array) -> float:
            whole = np.zeros(len(chosen))
            whole[chosen] = offsets / mass
            return self.stderr(whole, paths)

        is_even = self._even_levels is not None and self.is_random(paths)
        places = (np.arange(count) + 0.5) / count if is_even else None
        return _Sample(values[chosen], self._weights[chosen] / mass, places, stderr)

    def _quantiles(self, values: Array, paths: Ensemble) -> Array:
        """The quantiles asked for, their standard errors, and the knots, end to end."""
        sample = self._whole(values, paths)
        at = sample.quantile_function()
        return np.r_[*self._asked(at, sample), at(KNOT_LEVELS)] if len(self._levels) else at(KNOT_LEVELS)

    def _asked(self, at: Callable[[Array], Array], sample: _Sample) -> tuple[Array, Array]:
        levels = self._levels
        # The error of the share of paths below a quantile, carried through the slope of the quantiles.
        margins = np.array([sample.stderr((sample.values <= q) - p) for q, p in zip(at(levels), levels, strict=True)])
        return at(levels), (at(levels + margins) - at(levels - margins)) / 2

    def _scatter_of_quantiles(self, paths: Ensemble, replicas: Replicas) -> Array:
        centred = paths.region.about(paths.points, paths.weights)

        def quantiles(one: Ensemble) -> Array:
            points = one.moments()[2]
            points = points + (centred.wrapped(one.moments()[0][:, None]) - one.moments()[0][:, None])
            return np.array([_mean_and_quantiles(row, one.weights, self._levels)[1:] for row in points])

        return replicas.stderr(quantiles) if len(self._levels) else np.zeros((len(paths.points), 0))

    def _expectation(self, name: str, paths: Ensemble, given: Mapping[str, Array] | None) -> dict[str, Any]:
        def read(some: Ensemble) -> Array:
            return np.asarray(self._programs[name](some.tally.observed, some.values())[0])

        values = given[name] if given else read(paths)
        check_finite(
            values if self._even_levels is not None else values[self._weights > 0], f"The expectation '{name}'", paths
        )
        found = self.describe(read, paths, values)
        node = self._scenario.expectations[name]
        if (
            not found["std"]
            and is_chance(node, paths.system.rules.events)
            and not self.certainty.of_expression(node, paths.time)
        ):
            found["stderr"] = self.least_stderr(paths)
        return found

    def least_stderr(self, paths: Ensemble) -> float:
        """Of a chance that no path met, or that all did. None scatters by more than a half."""
        return self.is_random(paths) / max(self.effective_size, 2)

    def _expected_shortfalls(self, sample: _Sample) -> dict[str, Array]:
        """The tail means, such as q + E(X − q)⁺/(1 − p) above. An atom is split between them (Acerbi and
        Tasche, 2002).
        """
        quantiles, errors = self._asked(sample.quantile_function(), sample)
        below, above = (
            np.array([np.maximum(side * (sample.values - q), 0) @ sample.weights for q in quantiles])
            for side in (-1, 1)
        )
        below = quantiles - below / self._levels
        above = quantiles + above / (1 - self._levels)
        return dict(zip(_BY_LEVEL, (quantiles, errors, below, above), strict=True))


def check_finite(values: Array, what: str, paths: Ensemble) -> None:
    if values.size and not np.abs(values).max() < (UNDEFINED if paths.system.rules.remembers else _LARGEST):
        raise SolveError(
            f"{what} is not finite on some paths at t = {paths.time:.6g}. Guard it with max() or where().",
            "expectation_not_finite",
        )


def _mean_and_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    if not (chosen := ~np.isnan(values) & (weights > 0)).any():
        return np.full(1 + len(levels), np.nan)
    values = values[chosen]
    weights = weights[chosen] / (weights @ chosen)
    return np.r_[
        values @ weights, np.quantile(values, levels, weights=weights, method="inverted_cdf") if len(levels) else []
    ]


def _knots(points: Array, weights: Array) -> Array:
    """Of some of the paths. NaN if they have no mass."""
    if not weights.any():
        return np.full((len(points), len(KNOT_LEVELS)), np.nan)
    return np.quantile(points, KNOT_LEVELS, axis=1, weights=weights, method="inverted_cdf").T
