"""A large `samples` job as several smaller ones with their own seeds, whose results are pooled."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from api_schemas.initial import ParticleLaw, StationaryLaw
from api_schemas.records import present
from api_schemas.result import Curve, Estimate, EventRecord, History
from proxflow.common.arrays import Array
from proxflow.common.parts import Parts
from proxflow.common.run import Run
from proxflow.laws.region import Region
from proxflow.outputs.solution import Solution
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.paths.planning.stiffness import Stiffness
from proxflow.paths.seeds import seed_of_part
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.runner import Choices, Runner

_PATHS = 2**18
"""A part has so many paths as a rule, which take about half a second."""
_FEWEST_PATHS = 2**15
"""A part of long paths still has so many, to outweigh its fixed cost."""
_WORK = 2e10
"""Instructions times paths that make a part of their own: a few seconds."""
_BEYOND = 500
"""Paths of a part past its furthest quantile. With fewer, the mean of the parts' quantiles would have a bias."""


@dataclass(frozen=True)
class Share:
    """A part of the ensemble. The first keeps the job's seed, and gives the returned points."""

    index: int
    paths: int
    scheme: Scheme

    def solve(self, job: Model, run: Run) -> Solution:
        particles = job.given.particles if not self.index or isinstance(job.request.initial, ParticleLaw) else 1
        seed = seed_of_part(job.given, self.index) if self.index else job.given.seed
        own = job.changed(ensemble=self.paths, particles=particles, seed=seed)
        return Runner(own, run, Choices(None, (self.scheme,))).solve()


def may_be_cut(scenario: Scenario) -> bool:
    """A job is not cut if its paths depend on one another, or if it asks what only all of them together can show."""
    request = scenario.request
    is_joined = scenario.sensors or scenario.system.mean_field or isinstance(request.initial, StationaryLaw)
    is_whole = request.regions or any(event.records for event in scenario.system.rules.events)
    is_large = scenario.ensemble >= 2 * _fewest(scenario)
    return request.method.type == "samples" and is_large and not is_joined and not is_whole


def solve_in_parts(model: Model, parts: Parts, run: Run) -> Solution:
    scenario = model.given
    scheme, work = parts.once(lambda: _planned(scenario, run))
    count = max(scenario.ensemble // _PATHS, int(work * scenario.ensemble // _WORK))
    if (count := min(count, scenario.ensemble // _fewest(scenario))) < 2:
        return Runner(model, run, Choices(None, (scheme,))).solve()
    unit = scenario.particles if isinstance(model.request.initial, ParticleLaw) else 1
    sizes = unit * np.diff(scenario.ensemble // unit * np.arange(count + 1) // count)
    found = parts.solve([Share(index, size, scheme) for index, size in enumerate(sizes.tolist())], 0.98)
    return _Pool(found, sizes / sizes.sum()).solution(scenario)


def _fewest(scenario: Scenario) -> int:
    tail = min((min(level, 1 - level) for level in scenario.request.quantiles or ()), default=1)
    return max(_FEWEST_PATHS, 2 * scenario.particles, int(min(_BEYOND / tail, 2**53)))


def _planned(scenario: Scenario, run: Run) -> tuple[Scheme, float]:
    """Returns the work of one path too."""
    analysis = Analysis(scenario, scenario.system, run)
    plan = follow_plan(analysis, None, lambda plan: plan)
    last = getattr(plan.bias, "last", None)
    cost = last.effort.cost if last and last.index else plan.stepper.cost
    return Scheme.of(plan, Stiffness(analysis).at_start()), cost * plan.grid.steps


class _Pool(NamedTuple):
    """The results of the parts, with each one's share of the paths."""

    found: list[Solution]
    shares: Array

    def solution(self, scenario: Scenario) -> Solution:
        first = self.found[0]
        region = scenario.system.region
        mean, covariance = self._moments(
            [one.mean for one in self.found], [one.covariance for one in self.found], region
        )
        warnings = {notice.code: notice for one in reversed(self.found) for notice in one.warnings}
        effective = sum(one.diagnostics["effective_ensemble"] for one in self.found)
        changes: dict[str, Any] = {
            "mean": mean,
            "covariance": covariance,
            "history": self._history(region),
            "expectations": {name: self._estimate(name) for name in first.expectations},
            "events": {name: self._event(name) for name in first.events},
            "settings": first.settings.model_copy(update={"ensemble": scenario.ensemble}),
            "diagnostics": first.diagnostics | {"effective_ensemble": effective},
            "warnings": list(warnings.values()),
        }
        pooled = self._pooled(
            self.found, ("survival",), ("mean_stderr", "quantile_stderr"), ("quantiles", "marginal_knots")
        )
        return replace(first, **changes, **pooled)

    def _pooled(
        self, records: list[Any], means: tuple[str, ...], errors: tuple[str, ...], quantiles: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        found = {}
        for name, _, _ in present(records[0]):
            if name in (*means, *errors, *quantiles):
                rows = np.array([one[name] for one in records])
                pool = self._mean if name in means else self._stderr if name in errors else self._quantiles
                found[name] = pool(rows)
        return found

    def _mean(self, rows: Array) -> Array:
        return np.asarray(rows[0] + np.tensordot(self.shares, rows - rows[0], 1))

    def _stderr(self, rows: Array) -> Array:
        return np.sqrt(np.tensordot(self.shares**2, rows**2, 1))

    def _quantiles(self, rows: Array) -> Array:
        """Those of a count stay whole numbers."""
        return np.where((rows % 1 == 0).all(axis=0), np.rint(self._mean(rows)), self._mean(rows))

    def _chance_stderr(self, chances: Array, errors: Array) -> Array:
        """A part on which no path or every path had it states one over its size, which is no scatter to add up."""
        is_floor = (chances == 0) | (chances == 1)
        return np.maximum(self._stderr(errors * ~is_floor), (errors * is_floor).max(axis=0) * self.shares.min())

    def _moments(self, means: list[Array], covariances: list[Array], region: Region) -> tuple[Array, Array]:
        each = (region.moments(points.T.copy(), self.shares)[:2] for points in np.swapaxes(means, 0, 1))
        mean, between = map(np.array, zip(*each, strict=True))
        return mean, between + self._mean(np.array(covariances))

    def _history(self, region: Region) -> History:
        """A part that had to mend its steps has other instants."""
        times = self.found[0].history.times
        each = [one.history for one in self.found]
        means = [_at(times, one.times, one.mean) for one in each]
        return History(times, *self._moments(means, [_at(times, one.times, one.covariance) for one in each], region))

    def _estimate(self, name: str) -> Estimate:
        each = [one.expectations[name] for one in self.found]
        found = self._pooled(each, ("value", "mean_below", "mean_above"), ("quantile_stderr",), ("quantiles",))
        values, errors, spreads = (np.array([one[field] for one in each]) for field in ("value", "stderr", "std"))
        std = np.sqrt(self._mean(spreads**2 + (values - found["value"]) ** 2))
        return Estimate(stderr=self._chance_stderr(np.where(spreads > 0, np.nan, values), errors), std=std, **found)

    def _event(self, name: str) -> EventRecord:
        each = [one.events[name] for one in self.found]
        changes = dict[str, Any]()
        for field in ("probability", "count"):
            values, errors = (np.array([one[key] for one in each]) for key in (field, f"{field}_stderr"))
            is_floor = (
                np.array([one.probability for one in each]) if field == "probability" else np.where(values, np.nan, 0)
            )
            changes |= {field: self._mean(values), f"{field}_stderr": self._chance_stderr(is_floor, errors)}
        times = each[0].curve.times
        curve = self._mean(np.array([_at(times, one.curve.times, one.curve.probability) for one in each]))
        return replace(each[0], curve=Curve(times, curve), **changes)


def _at(times: Array, own: Array, rows: Array) -> Array:
    if np.array_equal(times, own):
        return rows
    columns = [np.interp(times, own, column) for column in rows.reshape(len(rows), -1).T]
    return np.transpose(columns).reshape(len(times), *rows.shape[1:])
