"""Estimates the weak error of a grid from two runs of the same paths, on everything that a request asks for.

Each statistic is the average of some value over the paths, so the gap between the runs has a standard error. The runs
share their noise, as the levels of multilevel Monte Carlo do (Giles, 2008), which makes that error small for as long as
the paths stay together.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from proxflow.common.arrays import Array
from proxflow.models.edges import Kind
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.tally import Tally
from proxflow.requests.scenario import Scenario

TOLERANCE = 0.01
"""The largest bias that a statistic may have, in units of its spread."""
_ROUNDING = 2e-14
"""A spread under this share of a state's size is only rounding."""
_FINEST = 1e-12
"""A bias is measured against no less than this share of the state's size."""
_OWN_ERROR = 1e-4
"""Of a state's size, up to which a spread may be the error of steps that differ between paths."""
_LEAST_SPREAD = 1e-3
"""Of a recorded value's size. One that a level fixes has only the spread of its own error."""
_DEEPEST = 1e-20
"""Of its peak, down to which a state with no spread is followed as it decays."""
_SKEW = 0.3
"""A few steps can get two moments right and the shape wrong. A skew costs the density this share of as much."""
_DECADES = 0.7
"""The spread of a logarithm from which it is watched too."""
_PATHS_TO_WHITEN = 8
"""For each state. With fewer, a sample has thin directions that the law has not."""
_MOST_LEVELS = 9
"""The most quantiles that are watched."""
_WINDOW = 0.03
"""A quantile is watched through its average over the levels this near, since that varies smoothly with the paths."""
_PATHS_IN_WINDOW = 8
"""The window is widened to hold at least so many paths."""


@dataclass(frozen=True)
class BiasFigures:
    """The worst bias of any statistic at each time, in units of its spread."""

    at_least: Array
    at_most: Array
    estimate: Array
    """Of the statistics whose gap stands clear of its noise."""
    suspected: Array
    """Of all, less about one standard error."""
    along_paths: Array
    """The mean error of a single path. It is what counts when there is no noise."""
    of_integrals: Array
    """The mean error of the quantities that are integrated along the paths."""
    names: list[str]
    """Of the statistic whose bias is surest."""

    def scaled(self, factor: float) -> Self:
        parts = ("at_least", "at_most", "estimate", "suspected", "along_paths", "of_integrals")
        return replace(self, **{part: getattr(self, part) * factor for part in parts})

    @property
    def lower_bound(self) -> float:
        return float(max(self.at_least.max(), self.of_integrals.max()))

    @property
    def measured(self) -> float:
        """The worst gap that is statistically significant."""
        return float(max(self.estimate.max(), self.of_integrals.max()))

    @property
    def likely(self) -> float:
        """The worst gap of all, less about one standard error."""
        return float(max(self.suspected.max(), self.of_integrals.max()))

    @property
    def upper_bound(self) -> float:
        return float(max(self.at_most.max(), self.of_integrals.max()))


@dataclass(frozen=True)
class Bias(BiasFigures):
    """The figures as a pilot has just measured them, with its paths."""

    last: Ensemble
    """The finer run."""

    @classmethod
    def zero(cls, times: int, paths: Ensemble) -> "Bias":
        none = np.zeros(times)
        return cls(none, none, none, none, none, none, [""] * times, paths)


class _Gaps(NamedTuple):
    """The differences between two runs in some statistics of one kind, with their standard errors."""

    name: str
    sizes: Array
    errors: Array

    @classmethod
    def of(cls, name: str, differences: Array) -> "_Gaps":
        """From a row of differences between the runs for each statistic."""
        count = differences.shape[1]
        offsets = differences - (means := differences.sum(axis=1) / count)[:, None]
        return cls(name, np.abs(means), np.sqrt((offsets * offsets).sum(axis=1)) / count)


class BiasMonitor:
    """Compares a coarse run with a fine one.

    With `shape`, it also watches the cloud's thin directions and its skew, on which a density depends.
    """

    def __init__(self, scenario: Scenario, shape: bool, only_moments: bool = False) -> None:
        self._scenario = scenario
        self._shape = shape
        self._times = len(scenario.request.times)
        asked = {} if only_moments else scenario.expectations
        planes = {} if only_moments else scenario.planes
        asked = asked | {f"{name}[{axis}]": node for name, nodes in planes.items() for axis, node in enumerate(nodes)}
        self._labels = list(asked)
        self._expectations = scenario.system.observer(list(asked.values())) if asked else None
        levels = [] if only_moments else sorted(set(scenario.request.quantiles or ()))
        watched = min(len(levels), _MOST_LEVELS)
        self._levels = np.array([levels[k * (len(levels) - 1) // max(watched - 1, 1)] for k in range(watched)])
        system = scenario.system
        self._events = [] if only_moments else system.rules.events
        self._counted = [not system.rules.recrosses(event, system.states) for event in self._events]
        edges = () if only_moments else scenario.edges
        self._traps = [edge.plane for edge in edges if edge.kind is Kind.REACHED and edge.inflow.is_number(0)]
        self._approached = [edge.plane for edge in edges if edge.kind is Kind.APPROACHED]

    def compare(self, other: Array, fine: Ensemble, peak: Array) -> tuple[list[float], str]:
        """The fields of a `Bias` at one time, from the rows of the `other` run. `peak` is each state's largest size."""
        size = fine.system.dimension
        mean, covariance, points = fine.moments()
        shifts = _shifts(other[:size], fine)
        scales = self._scales(mean, covariance, peak, fine, shifts)
        whiten = _whitener(covariance, scales) if self._whitens(fine) else np.diag(1 / scales)
        centred = whiten @ (points - mean[:, None])
        moved = whiten @ shifts
        tally = Tally(fine.stepper, other)
        gaps = [
            *_moments(centred, moved),
            *self._requested_gaps(tally, fine, scales),
            *self._event_gaps(tally, fine.tally),
        ]
        if len(self._levels):
            gaps.append(_Gaps.of("a quantile", _quantile_shifts(points + shifts, points, self._levels, scales)))
        along = np.abs(moved).sum(axis=1).max()
        integrals = np.abs(other - fine.state)[size : len(fine.system.states)].sum()
        found, name = self._worst(gaps, [_skews(centred, moved)] if self._shape else [])
        found += [along / len(fine.weights), integrals / len(fine.weights)]
        return [value if value < np.inf else 1e100 for value in found], name

    def _scales(self, mean: Array, covariance: Array, peak: Array, fine: Ensemble, shifts: Array) -> Array:
        """Each state's spread, however small, down to rounding. One with no spread is held to its size."""
        spread = np.sqrt(np.diag(covariance))
        size = np.abs(mean)
        is_error = self._is_only_error(spread, size, shifts, fine)
        if (spread > _FINEST * size).all() and not is_error.any():
            return spread
        has_spread = (spread > np.where(self._can_spread, _ROUNDING, _FINEST) * size) & ~is_error
        least = (1e-5 if fine.stepper.order > 2 else 1e-2) * _recent_size(mean, peak, fine)
        scales = np.where(has_spread, np.maximum(spread, _FINEST * size), np.maximum(size, least))
        return np.where(scales > 0, scales, 1)

    def _is_only_error(self, spread: Array, size: Array, shifts: Array, fine: Ensemble) -> Array:
        """A total dose may be the same on all paths, but for what their substeps make of it on each grid."""
        if not fine.stepper.substepping.narrow_features:
            return np.zeros(len(spread), bool)
        found = (spread < _OWN_ERROR * size) & (spread < 2 * shifts.std(axis=1))
        found[self._scenario.system.fed_by([]) if found.any() else []] = False
        return found

    @cached_property
    def _can_spread(self) -> Array:
        """A clock has only the spread that rounding gives it on paths that take substeps."""
        system = self._scenario.system
        variances = np.diag(self._scenario.start.moments()[1])
        return np.isin(np.arange(system.dimension), system.fed_by(np.flatnonzero(variances).tolist()))

    def _worst(self, gaps: list[_Gaps], hints: list[_Gaps]) -> tuple[list[float], str]:
        """The `hints` count only where they are sure, since their noise is too large to rule them out."""
        evidence = gaps + hints
        count = sum(len(one.sizes) for one in gaps)
        sizes, errors = (np.concatenate([one[part] for one in evidence]) for part in (1, 2))
        # The largest of n normal numbers is about √(2 log n), so among many gaps some are large by chance.
        threshold = max(3, 1 + math.sqrt(2 * math.log(self._times * count)))
        sure = sizes - threshold * errors
        at_least = sure.max(initial=0)
        at_most = (sizes + 2 * errors)[:count].max()
        found = [at_least, at_most, (sizes * (sure > 0)).max(), (sure + 2 * errors)[:count].max(initial=at_least)]
        return found, [one.name for one in evidence for _ in one.sizes][int(np.fmax(sure, -np.inf).argmax())]

    def _whitens(self, fine: Ensemble) -> bool:
        narrow_features = fine.stepper.substepping.narrow_features
        if (
            narrow_features and narrow_features.pulses and not fine.system.noises
        ):  # Its thinnest direction has only that error.
            return False
        return self._shape and len(fine.weights) >= _PATHS_TO_WHITEN * fine.system.dimension

    def _event_gaps(self, other: Tally, fine: Tally) -> Iterator[_Gaps]:
        rows = zip(self._events, self._counted, other.counts, fine.counts, strict=False)
        for index, (event, counted, one, two) in enumerate(rows):
            for key in event.records if (both := (one > 0) & (two > 0)).sum() > _PATHS_IN_WINDOW else ():
                values = [tally.recorded(index, key)[both] for tally in (other, fine)]
                least = _LEAST_SPREAD * np.abs(values[1]).mean()
                yield _Gaps.of(f"what is read at `{event.name}`", _in_spreads(values[0][None], values[1][None], least))
                yield from self._spread_of(f"what is read at {event.name}", values[0], values[1], least)
            yield _Gaps.of(f"the probability of `{event.name}`", _in_spreads(np.sign([one]), np.sign([two]), 0))
            if counted:
                yield _Gaps.of(f"the count of `{event.name}`", _in_spreads(one[None], two[None], 0))

    def _requested_gaps(self, tally: Tally, fine: Ensemble, scales: Array) -> Iterator[_Gaps]:
        other = tally.state[: len(scales)]
        observed = fine.tally.observed
        for plane in self._traps:
            one, two = (1.0 * plane.contains(x)[None] for x in (other, fine.points))
            yield _Gaps.of("the mass on an edge", _in_spreads(one, two, 0))
        for plane in self._approached:  # The spread of a law that spans decades says nothing of most of its paths.
            one, two = (np.log(plane.distances(x))[None] for x in (other, fine.points))
            if np.isfinite(two).any() and two[np.isfinite(two)].std() > _DECADES:
                yield _Gaps.of("the logarithm of the distance from an edge", _in_spreads(one, two, 0))
        if self._expectations:
            values = fine.values()
            signs = np.random.default_rng(0).choice([-1, 1], other.shape)
            nudges = np.pad(signs * scales[:, None], [(0, len(observed) - len(other)), (0, 0)])
            one, two, nudged = (self._expectations(x, values) for x in (tally.observed, observed, observed + nudges))
            # What the equation conserves has no spread. It is held to a share of what a spread of states would give.
            least = 0.01 * np.median(np.nan_to_num(np.abs(nudged - two), posinf=0), axis=1)
            for label, row in zip(self._labels, _in_spreads(one, two, least), strict=True):
                yield _Gaps.of(f"the expectation '{label}'", row[None])
            for label, *rows in zip(self._labels, one, two, least, strict=True):
                yield from self._spread_of(label, *rows)

    def _spread_of(self, label: str, other: Array, fine: Array, least: float) -> Iterator[_Gaps]:
        """Of an expectation that has no atoms. With them, as for a chance, its mean says nearly all."""
        if np.isfinite(other + fine).all() and len(np.unique(fine)) == len(fine) and (scale := fine.std()) > least:
            squares = (other - other.mean()) ** 2 - (fine - fine.mean()) ** 2
            yield _Gaps.of(f"the spread of '{label}'", squares[None] / (2 * scale**2))
            if len(self._levels):
                shifts = _quantile_shifts(other[None], fine[None], self._levels, np.array([scale]))
                yield _Gaps.of(f"a quantile of '{label}'", shifts)


def _shifts(other: Array, fine: Ensemble) -> Array:
    """From each path to its twin, the shorter way round a circle."""
    shifts = other - fine.points
    for state, (lower, upper) in fine.system.rules.periods.items():
        shifts[state] -= (upper - lower) * np.rint(shifts[state] / (upper - lower))
    return shifts


def _recent_size(mean: Array, peak: Array, fine: Ensemble) -> Array:
    """How large each state has been, to hold it to as it passes zero. For one that keeps decaying, that is of late."""
    history = fine.history()
    sizes = np.abs(np.vstack([peak * np.ones_like(mean), history.mean[history.times < fine.time], mean]))
    since = np.maximum.accumulate(sizes[::-1])
    if len(since) < 3:
        return since[-1]
    drift = fine.system.coefficients(mean[:, None], fine.values())[: len(mean), 0]
    is_moving = np.abs(drift) * (fine.time - fine.grid.edges[0]) > since[0]
    decays = is_moving & (2 * since[0] < since[1]) & (2 * since[1] < since[2])
    return np.where(decays, np.maximum(since[1], _DEEPEST * since[-1]), since[-1])


def _whitener(covariance: Array, scales: Array) -> Array:
    unit = covariance / scales / scales[:, None]
    np.fill_diagonal(unit, 1)
    values, vectors = np.linalg.eigh(unit)
    return vectors / np.sqrt(np.where(values > 1e-9, np.maximum(values, 1e-6), 1)) @ vectors.T / scales


def _moments(centred: Array, moved: Array) -> Iterator[_Gaps]:
    yield _Gaps.of("a mean", moved)
    count = centred.shape[1]
    other = centred + moved - moved.mean(axis=1, keepdims=True)
    pairs = np.tri(len(centred), dtype=bool)
    both = other * centred
    shifts = (other @ other.T - centred @ centred.T)[pairs] / count
    squares = (other**2 @ (other**2).T + centred**2 @ (centred**2).T - 2 * both @ both.T)[pairs] / count
    yield _Gaps("a covariance", np.abs(shifts), np.sqrt(np.maximum(squares - shifts**2, 0) / count))


def _skews(centred: Array, moved: Array) -> _Gaps:
    other = centred + moved - moved.mean(axis=1, keepdims=True)
    return _Gaps.of("the skew", _SKEW * (other * other * other - centred * centred * centred))


def _quantile_shifts(other: Array, fine: Array, levels: Array, scales: Array) -> Array:
    """The mean of a state clipped to two quantiles moves as those between them do, times the mass between."""
    half = np.maximum(np.minimum(_WINDOW, np.minimum(levels, 1 - levels)), _PATHS_IN_WINDOW / fine.shape[1] / 2)
    centres = np.clip(levels, half, 1 - half)
    low, high = np.quantile(fine, np.clip([centres - half, centres + half], 0, 1), axis=1)[..., None]
    shifts = (np.clip(other, low, high) - np.clip(fine, low, high)) / (2 * half[:, None] * scales)[..., None]
    return shifts.reshape(-1, fine.shape[1])


def _in_spreads(other: Array, fine: Array, least: Array | float) -> Array:
    """The differences between rows of values. Where those are not finite, the real run will say so."""
    finite = np.isfinite(other + fine)
    other = np.where(finite, other, 0)
    fine = np.where(finite, fine, 0)
    spreads = np.maximum(other.std(axis=1), fine.std(axis=1))
    sizes = np.abs(np.c_[other, fine]).max(axis=1)
    spreads = np.maximum(np.where(spreads > 1e-12 * sizes, spreads, sizes), least)
    return (other - fine) / np.where(spreads > 0, spreads, 1)[:, None]
