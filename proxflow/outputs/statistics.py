"""Statistics of the whole ensemble at one time, with the standard errors of the simulation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.common.run import Run
from proxflow.errors import SolveError
from proxflow.expressions.calculus import gradient, jacobian
from proxflow.laws.initial import ParticleStart
from proxflow.laws.marginals import KNOT_LEVELS
from proxflow.outputs.events import Stderr
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario

_LEAST_LENGTH = 0.4
"""Of the mean on the unit circle, times √paths. It gives the mean of an even law the error of a random angle."""
_LIGHT = 4
"""A kurtosis under which equal paths give a variance nearly as well as a Gaussian's."""


class Tail(NamedTuple):
    """How much of one state's variance a few paths make up."""

    variance_error: float
    """Its standard error, as a share of it."""
    paths: float
    """What those are worth that count."""
    farthest: float


@dataclass
class Summary:
    points: Array
    weights: Array
    mean: Array
    mean_stderr: Array
    covariance: Array
    knots: Array
    quantiles: Array
    quantile_stderr: Array
    expectations: list[dict[str, Array | float]]
    """The fields of each `Estimate`."""
    tails: list[Tail]


class Statistics:
    def __init__(self, scenario: Scenario, run: Run) -> None:
        self._scenario, self._run = scenario, run
        self._levels = np.array(scenario.request.quantiles or [])
        self._programs = {name: scenario.system.observer([node]) for name, node in scenario.expectations.items()}
        self._weights = np.empty(0)

    def weigh(self, weights: Array, stderr: Stderr | None) -> None:
        """`stderr` stands in for the usual one where the paths are not independent."""
        if weights is not self._weights:
            self._even_levels = (np.arange(len(weights)) + 0.5) / len(weights) if np.ptp(weights) == 0 else None
        self._weights, self._stderr = weights, stderr
        self.effective_size = effective_size(weights)

    def summarise(self, paths: Ensemble, values: Mapping[str, Array] | None = None) -> Summary:
        mean, covariance, points = paths.region.moments(paths.points, self._weights)
        found = np.array(self._run.map(lambda row: self._quantiles(row, paths), list(points), points.size > 2**14))
        quantiles, errors, knots = np.split(found, [len(self._levels), 2 * len(self._levels)], axis=1)
        if not (moving := paths.tally.moving).all():
            knots = _knots(points[:, moving], self._weights[moving])
        stderr = np.array([self.stderr(row, paths) for row in self._influences(points, mean, paths)])
        if self._stderr and stderr.any():  # Paths that share ancestors are worth fewer than their weights say.
            worth = np.diag(covariance)[stderr > 0] / stderr[stderr > 0] ** 2
            self.effective_size = float(np.clip(worth.min(), 1, self.effective_size))
        returned = self._weights[: self._scenario.particles]
        return Summary(
            paths.points[:, : self._scenario.particles].T.copy(),
            returned / returned.sum(),
            mean,
            np.maximum(stderr, self._drift_of_the_mean(paths)) if paths.system.mean_field else stderr,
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

    def _is_random(self, paths: Ensemble) -> bool:
        """Given particles are exact until noise has acted on them."""
        if self._stderr or not isinstance(self._scenario.start, ParticleStart):
            return True
        return paths.system.is_random and bool(paths.index or paths.tally.resets.any())

    def stderr(self, offsets: Array, paths: Ensemble) -> float:
        """Of the weighted mean of values, from their offsets from it."""
        return self._stderr(offsets) if self._stderr else self._own_stderr(offsets, paths)

    def _own_stderr(self, offsets: Array, paths: Ensemble) -> float:
        if not self._is_random(paths):
            return 0.0
        count, rows = len(offsets), self._scenario.particles
        if isinstance(self._scenario.start, ParticleStart) and count > rows and not self._stderr:
            # The particles are given, so only the scatter among the copies of each is simulation noise.
            within = offsets.reshape(-1, rows).var(axis=0, ddof=1)
            return float(np.sqrt(count // rows * self._weights[:rows] ** 2 @ within))
        return float(np.linalg.norm(offsets * self._weights) * np.sqrt(count / max(count - 1, 1)))

    def _quantiles(self, values: Array, paths: Ensemble) -> Array:
        """The quantiles asked for, their standard errors, and the knots, end to end."""
        at = self._quantile_function(values, not self._is_random(paths))
        return np.r_[*self._asked(at, values, paths), at(KNOT_LEVELS)] if len(self._levels) else at(KNOT_LEVELS)

    def _asked(self, at: Callable[[Array], Array], values: Array, paths: Ensemble) -> tuple[Array, Array]:
        levels = self._levels
        # The error of the share of paths below a quantile, carried through the slope of the quantiles.
        margins = np.array([self.stderr((values <= q) - p, paths) for q, p in zip(at(levels), levels, strict=True)])
        return at(levels), (at(levels + margins) - at(levels - margins)) / 2

    def _quantile_function(self, values: Array, given: bool) -> Callable[[Array], Array]:
        """Interpolates between equal draws. Between given or weighted points there may be no mass at all."""
        if self._even_levels is not None and not given:
            places, ordered = self._even_levels, np.sort(values)
            return lambda levels: np.interp(levels, places, ordered)
        order = np.argsort(values)
        order = order[self._weights[order] > 0]
        below = np.cumsum(self._weights[order])[:-1]
        return lambda levels: values[order[np.searchsorted(below, levels)]]

    def _drift_of_the_mean(self, paths: Ensemble) -> Array:
        """With a mean field the paths move together: their mean is held by the potential alone, linearised here."""
        system, size = paths.system, paths.system.dimension
        slopes = gradient(system.parts["potential"], system.states)
        curvature = system.program([entry for row in jacobian(slopes, system.states) for entry in row])
        found = np.nan_to_num(curvature(paths.points[:, :1024], paths.values())).mean(axis=1)
        rates, axes = np.linalg.eigh(found.reshape(size, size))
        elapsed, noise = paths.time - self._scenario.request.start_time, system.diffusion[0][0].value ** 2
        elapsed += self._scenario.long_run.duration if self._scenario.long_run else 0
        decays = 2 * elapsed * np.maximum(rates, 1e-12 / (elapsed or 1))
        return np.sqrt(axes**2 @ (noise * elapsed * -np.expm1(-decays) / (decays + 1e-300)) / self.effective_size)

    def _expectation(self, name: str, paths: Ensemble, given: Mapping[str, Array] | None) -> dict[str, Array | float]:
        values = given[name] if given else self._programs[name](paths.tally.observed, paths.values())[0]
        values = np.where(self._weights > 0, values, 0)
        mean = float(np.clip(values @ self._weights, values.min(), values.max()))
        stderr = self.stderr(values - mean, paths)
        if not np.isfinite([mean, stderr]).all():
            raise SolveError(
                f"The expectation '{name}' is not finite on some paths at t = {paths.time:.6g}. "
                "Guard it with max() or where().",
                "expectation_not_finite",
            )
        size = np.abs(values - mean).max() or 1.0
        found = {"value": mean, "stderr": stderr, "std": size * np.sqrt(((values - mean) / size) ** 2 @ self._weights)}
        return found if self._scenario.request.quantiles is None else found | self._shortfalls(values, paths)

    def _shortfalls(self, values: Array, paths: Ensemble) -> dict[str, Array]:
        """The means are of the quantile function, so an atom is split between them (Acerbi and Tasche, 2002)."""
        quantiles, errors = self._asked(self._quantile_function(values, not self._is_random(paths)), values, paths)
        below, above = (
            np.array([np.maximum(side * (values - q), 0) @ self._weights for q in quantiles]) for side in (-1, 1)
        )
        below, above = quantiles - below / self._levels, quantiles + above / (1 - self._levels)
        return {"quantiles": quantiles, "quantile_stderr": errors, "mean_below": below, "mean_above": above}


def _knots(points: Array, weights: Array) -> Array:
    """Of some of the paths. NaN if they have no mass."""
    if not weights.any():
        return np.full((len(points), len(KNOT_LEVELS)), np.nan)
    return np.quantile(points, KNOT_LEVELS, axis=1, weights=weights, method="inverted_cdf").T
