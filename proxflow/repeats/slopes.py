"""Slopes by parameters: finite differences with common random numbers (Glasserman, 2004), of the fourth order.

f′ ≈ (f₋₂ − 8f₋₁ + 8f₁ − f₂)/12h. A difference is right for a payoff that jumps, for a crossing and for a count, where a
path's own derivative is zero. The width h moves the law by a share of its spread, and the error counts its bias.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from api_schemas.initial import ParticleLaw
from api_schemas.result import Sensitivity, Slope
from proxflow.common.arrays import Array
from proxflow.common.parts import Parts
from proxflow.common.run import Run
from proxflow.errors import RequestError, SolveError
from proxflow.outputs.certainty import Certainty, is_chance
from proxflow.outputs.statistics import Statistics, check_finite
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.seeds import seed_of_part
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.runner import started

_CENTRAL = np.array([-2.0, -1, 1, 2])
"""These are the nodes, in widths from the parameter's value."""
_FORWARD = np.array([0.0, 1, 2, 3])
"""These serve where the model fails on one side."""
_WEIGHTS = {-2: np.array([[1, -8, 8, -1], [0, -6, 6, 0]]) / 12, 0: np.array([[-11, 18, -9, 2], [-9, 12, -3, 0]]) / 6}
"""For each first node, the rows are the weights of the slope and of one of lower order."""
_CHANGE = 0.3
"""The width should move the law between the two inner nodes by so many mean absolute deviations."""
_SLIGHT = 0.03
"""A move under this is too little to see."""
_WIDEST = 0.2
"""The first width is this share of the parameter."""
_TRIALS = 8
"""So many more widths may be tried."""
_PILOT_PATHS = 4096
"""So many paths judge a width."""
_FEWEST_APART = 20
"""A quantity that differs from its median on fewer paths is too noisy to judge a width by."""
_NO_SPREAD = 1e-2
"""This share of its size stands in for the spread of a quantity that has none."""
_PART_PATHS = 2**17
"""One part has at most so many, which bounds its memory."""
_CROWDS = 16
"""Under a mean field, the scatter of so many separate ensembles gives the error."""


class Stencil(NamedTuple):
    """The values of one parameter at which the paths are run."""

    name: str
    centre: float
    width: float
    """It is negative for one that goes down from a bound."""
    nodes: Array

    @property
    def values(self) -> list[dict[str, float]]:
        return [{self.name: float(self.centre + self.width * node)} for node in self.nodes]


@dataclass(frozen=True)
class Differences:
    """A part of a job that finds the slopes by one parameter, on its own paths."""

    scheme: Scheme
    stencil: Stencil
    index: int
    paths: int

    def solve(self, job: Model, run: Run) -> Array:
        """Returns the slope, its noise and the slope of lower order, by quantity and time."""
        with run.clock("paths"):
            variants = _Variants(_sized(job, self.paths, self.index), self.scheme, self.stencil.values, run)
            weights = _WEIGHTS[int(self.stencil.nodes[0])] / self.stencil.width
            found = []
            for values in variants.outputs():
                slopes, lower = np.tensordot(weights, values - values[1], 1)
                means = slopes @ variants.weights
                rounding = np.spacing(np.abs(values[1]) @ variants.weights) * np.abs(weights[0]).sum()
                noises = np.hypot([*map(variants.stderr, slopes - means[:, None])], rounding * slopes.any(axis=1))
                found.append([means, noises, lower @ variants.weights])
        return np.transpose(found, (1, 2, 0))


class _Variants:
    """The same paths under several values."""

    def __init__(self, model: Model, scheme: Scheme, values: list[dict[str, float]], run: Run) -> None:
        self._scenarios = [started(model, run, one) for one in values]
        self._scheme = scheme
        self._run = run
        self._statistics = Statistics(self._scenarios[-1], run)

    def outputs(self) -> Iterator[Array]:
        """At each time: by variant, quantity and path. The quantities are the states, expectations and events."""
        each = [self._followed(scenario) for scenario in self._scenarios]
        for _ in self._scenarios[0].request.times:
            paths, rows = zip(*map(next, each), strict=True)
            self._last = paths[-1]
            self.weights = paths[-1].weights
            values = np.array(rows)
            self._statistics.weigh(self.weights, None)
            for state, (lower, upper) in self._last.system.rules.periods.items():
                values[:, state] = _circular(values[:, state], self.weights, (upper - lower) / (2 * np.pi))
            yield values

    def stderr(self, offsets: Array) -> float:
        return self._statistics.stderr(offsets, self._last)

    def _followed(self, scenario: Scenario) -> Iterator[tuple[Ensemble, Array]]:
        system = scenario.system
        analysis = Analysis(scenario, scenario.system, self._run)
        plan = self._scheme.plan(analysis, *analysis.breaks[[0, -1]]) if self._scheme.suits(analysis) else None
        program = system.observer([*scenario.expectations.values(), *(one.happened for one in system.rules.events)])
        kept: dict[int, tuple[Plan, Ensemble]] = {}

        def reach(index: int, plan: Plan) -> Ensemble:
            if not kept or kept[0][0] is not plan:  # Mended steps start the paths again.
                kept[0] = plan, plan.launch(scenario, self._run)
                kept[0][1].on_progress = lambda _: self._run.report()
            kept[0][1].advance(plan.stops(scenario)[index])
            return kept[0][1]

        for index in range(len(scenario.request.times)):
            paths = follow_plan(analysis, kept[0][0] if kept else plan, partial(reach, index))
            asked = np.where(paths.weights > 0, program(paths.tally.observed, paths.values()), 0)
            check_finite(asked, "An expectation", paths)
            yield paths, np.concatenate([paths.points, asked])


def _circular(values: Array, weights: Array, radius: float) -> Array:
    """How far each path moves the circular mean."""
    turned = np.exp(1j * values / radius)
    mean = (turned @ weights).mean()
    return np.asarray(radius * (turned / mean).imag)


def _sized(model: Model, paths: int, index: int) -> Model:
    particles = model.given.particles if isinstance(model.request.initial, ParticleLaw) else 1
    return model.changed(ensemble=paths, particles=particles, seed=seed_of_part(model.given, index))


def find_slopes(model: Model, parts: Parts, run: Run) -> dict[str, Sensitivity]:
    scenario = model.given
    names = model.request.sensitivities or []
    scheme = parts.once(partial(_scheme, model, run))
    stencils = [parts.once(partial(_stencil, model, scheme, name, run)) for name in names]
    # The paths of one crowd share their noise, so only separate ones show it.
    count = _CROWDS if scenario.system.mean_field else -(-scenario.ensemble // _PART_PATHS)
    size = max(-(-scenario.ensemble // count), min(scenario.ensemble, 1024))
    found = parts.solve([Differences(scheme, one, index, size) for one in stencils for index in range(count)], 1.0)
    each = np.reshape(found, (len(names), count, *found[0].shape))
    return {one.name: _sensitivity(scenario, one, rows, size * count) for one, rows in zip(stencils, each, strict=True)}


def _scheme(model: Model, run: Run) -> Scheme:
    """It is chosen at values nearby, since a parameter that is 0 takes its term out of the equation."""
    scenario = model.generic(started(model, run))
    return Scheme.of(follow_plan(Analysis(scenario, scenario.system, run), None, lambda plan: plan), 0.0)


def _stencil(model: Model, scheme: Scheme, name: str, run: Run) -> Stencil:
    """It is one-sided where the model fails on the other side, as for a rate of 0."""
    centre = model.request.model.parameters[name]
    failure = None
    pilot = _sized(model, min(model.given.ensemble, _PILOT_PATHS), 2**32)
    for shrink in (1, 1e-2, 1e-4):
        for nodes, side in ((_CENTRAL, 1), (_FORWARD, 1), (_FORWARD, -1)):
            try:
                return _widened(
                    pilot, scheme, Stencil(name, centre, side * shrink * _WIDEST * (abs(centre) or 1), nodes), run
                )
            except (RequestError, SolveError) as error:
                failure = failure or error
    assert failure
    raise SolveError(
        f"No slope by `{name}` was found, since the model fails at values beside it. {failure.detail}", failure.code
    )


def _widened(model: Model, scheme: Scheme, stencil: Stencil, run: Run) -> Stencil:
    """It grows past a share of the parameter only if nothing changes much, and then for as long as the model runs."""
    change = _change(model, scheme, stencil, run)
    widest = abs(stencil.width)
    if not change and widest < _WIDEST:  # So small a value may be lost in the rounding of a sum.
        with suppress(RequestError, SolveError):
            if wider := _change(model, scheme, other := stencil._replace(width=np.sign(stencil.width) * _WIDEST), run):
                stencil = other
                change = wider
    for _ in range(_TRIALS):
        if (
            not change
            or _CHANGE / 2 < change < 1.5 * _CHANGE
            or (_SLIGHT < change < _CHANGE and abs(stencil.width) >= widest)
        ):
            break
        other = stencil._replace(width=stencil.width * float(np.clip(_CHANGE / change, 1e-3, 1e3)))
        try:
            change = _change(model, scheme, other, run)
        except (RequestError, SolveError):
            if change > _CHANGE:
                raise
            break
        stencil = other
    return stencil


def _change(model: Model, scheme: Scheme, stencil: Stencil, run: Run) -> float:
    """Returns the largest move of a quantity's law over two widths, as a Wasserstein distance over its spread."""
    changes = [0.0]
    for values in _Variants(model, scheme, stencil.values, run).outputs():
        low, high = np.sort(values[[0, -1]], axis=2)
        offsets = np.abs(np.c_[low - low[:, [low.shape[1] // 2]], high - high[:, [high.shape[1] // 2]]])
        spreads = offsets.mean(axis=1)
        sizes = np.abs(np.c_[low, high]).mean(axis=1)
        if not stencil.nodes[0]:  # From a rate of 0, any width makes all of the mean absolute deviation.
            spreads = np.sqrt((offsets**2).mean(axis=1))
        is_spread = spreads > 1e-9 * sizes
        is_seen = ~is_spread | ((offsets > 0).sum(axis=1) >= _FEWEST_APART)
        units = np.where(is_spread, spreads, _NO_SPREAD * sizes)
        changes += (np.abs(high - low).mean(axis=1) / np.where(units > 0, units, np.inf))[is_seen].tolist()
    return max(changes) * 2 / float(np.ptp(stencil.nodes))


def _sensitivity(scenario: Scenario, stencil: Stencil, found: Array, paths: int) -> Sensitivity:
    slopes, noises, lower = found.swapaxes(0, 1)
    value = slopes.mean(axis=0)
    noise = np.linalg.norm(noises, axis=0) / len(noises)
    if scenario.system.mean_field:
        noise = np.maximum(noise, slopes.std(axis=0, ddof=1) / np.sqrt(len(slopes)))
    # The extrapolation leaves about the square of its own share, unless that is large, as at a kink.
    correction = np.abs(value - lower.mean(axis=0))
    stderr = np.hypot(noise, correction * np.minimum(3 * correction / (np.abs(value) + noise + 1e-300), 1))
    system = scenario.system
    certainty = Certainty(scenario)
    size = scenario.system.dimension
    nodes = [*scenario.expectations.values(), *(event.happened for event in system.rules.events)]
    for row, node in zip(stderr[size:], nodes, strict=True):
        if is_chance(node, system.rules.events):  # One path more would have changed it by this.
            unsure = [not certainty.of_expression(node, time) for time in scenario.request.times]
            row[:] = np.where(row > 0, row, np.multiply(unsure, 1 / (2 * abs(stencil.width) * paths)))
    each = map(Slope, value[size:], stderr[size:])
    expectations = {name: next(each) for name in scenario.expectations}
    return Sensitivity(
        value[:size].T, stderr[:size].T, expectations, {one.name: next(each) for one in system.rules.events}
    )
