"""The posterior predictive law: the paths of runs at a hundred draws, as one ensemble."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from api_schemas.methods import SamplesMethod
from api_schemas.result import History, Notice
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.method import Account
from proxflow.densities.mixture import no_density
from proxflow.errors import RequestError, SolveError
from proxflow.inference.importance import Sample
from proxflow.inference.objective import Objective
from proxflow.inference.pooled_readings import levels_for, pooled_record
from proxflow.inference.posterior import features_of, herded, standardised
from proxflow.outputs.report import Output, Report
from proxflow.outputs.solution import Solution
from proxflow.paths.particles import Particles
from proxflow.paths.stepper import Stepper
from proxflow.paths.tally import Tally
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.collectors import ResultCollector
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.filters.paths import PathBelief
from proxflow.sequential.runner import Choices, Runner
from proxflow.sequential.setup import Setup
from proxflow.sequential.smoothers.clustered_errors import Covariance

_MEMBERS = 100
_FEWEST_MEMBERS = 10
"""The runs at draws, and those that are made however late it is. Each run pays for its own setup."""
_WITH_HISTORY = 24
"""Only so many keep a history, which is only for plots and takes a step for each instant."""
_SAMPLES = SamplesMethod(type="samples")
_OF_FEW = ("heavy_tails", "too_few_paths")
"""A member may give these warnings only because it has few paths."""
_TIME = 0.9
"""No further member is run after this share of the job's time."""


class DrawCollector(ResultCollector):
    """The run at one draw. It keeps its share of the paths at each output, and its expectations on them."""

    def __init__(self, levels: Array, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._levels = levels
        self.tallies: list[Tally] = []
        self.values: list[Array] = []
        asked = [*scenario.expectations.values(), *(node for nodes in scenario.planes.values() for node in nodes)]
        self._observer = scenario.system.observer(asked) if asked else None

    def output(self, output: Output) -> None:
        super().output(output)
        paths = output.simulation.paths
        tally = Tally(paths.stepper, paths.state[:, np.cumsum(paths.weights)[:-1].searchsorted(self._levels, "right")])
        self.tallies.append(tally)
        self.values.append(self._observer(tally.observed, paths.values()) if self._observer else tally.state[:0])


def averaged(model: Model, objective: Objective, sample: Sample, run: Run, filter: str | None) -> Solution:
    chosen = herded(sample, min(_MEMBERS, model.given.ensemble))
    members = _members(model, objective, sample.points[chosen], run, filter)
    solutions = [one.solution() for one in members]
    warnings = []
    if not (shares_walls := _share_walls(solutions)) and model.request.method.type != "samples":
        model = model.changed(method=_SAMPLES)
        warnings.append(no_density("a fitted parameter moves its walls", model.request.times[0]))
    scenario = model.at(objective.space.named(standardised(sample)[0]))
    first = solutions[0]
    report = _pooled(scenario, members, partial(_covariance, sample, chosen[: len(members)]), run)
    history = _history(solutions[:_WITH_HISTORY])
    report.revise((history.mean[0], history.covariance[0]), _shared_warnings(solutions))
    later = History(history.times[1:], history.mean[1:], history.covariance[1:])
    diagnostics = {name: one for name, one in first.diagnostics.items() if name in ("filter", "steps")}
    found = report.solution(Account({}, diagnostics, later, warnings), **_readings(solutions, scenario))
    settings = found.settings.model_copy(update=first.settings.model_dump(include={"step", "integrator"}))
    return replace(
        found,
        settings=settings,
        walls=found.walls if shares_walls else None,
        regions=found.regions if model.request.regions else {},
    )


def _pooled(scenario: Scenario, members: list[DrawCollector], error_covariance: Covariance, run: Run) -> Report:
    """Path i is that of member i modulo their number, so the halves by which a density checks itself share none."""
    count = min(scenario.ensemble, len(members) * members[0].tallies[0].state.shape[1])
    scenario = replace(scenario, ensemble=count, particles=min(scenario.particles, count))
    paths = ParticleFilter(scenario, Setup(run))
    report = Report(scenario, run, paths.launch)
    for index, time in enumerate(scenario.request.times):
        stepper = paths.propagator.plan(time, time).stepper
        state = _interleaved([_laid_out(one.tallies[index], stepper) for one in members], count)
        values = _interleaved([one.values[index] for one in members], count)
        belief = PathBelief(
            Particles(state, np.full(count, 1 / count), time), None, None, error_covariance=error_covariance
        )
        planes = dict(zip(scenario.planes, values[len(scenario.expectations) :].reshape(-1, 2, count), strict=True))
        given = dict(zip(scenario.expectations, values, strict=False))
        report.add(paths.output(belief, index)._replace(values=given, planes=planes))
    return report


def _members(model: Model, objective: Objective, points: Array, run: Run, filter: str | None) -> list[DrawCollector]:
    share = -(-model.given.ensemble // len(points))
    generator = objective.generator
    members = []
    is_random = filter in ("particle", "ensemble_kalman")
    paths = max(share, is_random * min(objective.paths, model.given.ensemble))
    asked = {"method": _SAMPLES, "particles": None, "entropy": False, "quantiles": levels_for(model.request)}
    for index, at in enumerate(points):
        if index >= _FEWEST_MEMBERS and not index % 2 and run.has_used(_TIME):
            break
        own = model.changed(ensemble=paths, seed=int(generator.integers(2**53)), **asked)
        collector = partial(DrawCollector, (generator.permutation(share) + generator.random()) / share)
        with run.part(1 / (len(points) + 10 - index)):
            members.append(_run(own, objective.space.named(at), collector, run, filter, index < _WITH_HISTORY))
    return members


def _run(
    model: Model, values: dict[str, float], collector: Any, run: Run, filter: str | None, history: bool
) -> DrawCollector:
    try:
        member: DrawCollector = Runner(model, run, Choices(filter)).collect(values, collector, history)
    except (RequestError, SolveError) as error:
        where = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        raise SolveError(f"At a draw from the posterior, {where}: {error.detail}", error.code) from None
    return member


def _interleaved(parts: list[Array], count: int) -> Array:
    return np.stack(parts, axis=2).reshape(len(parts[0]), len(parts) * parts[0].shape[1])[:, :count].copy()


def _laid_out(tally: Tally, stepper: Stepper) -> Array:
    state = stepper.state_of(
        tally.state[: len(stepper.system.states)], list(tally.counts), list(np.nan_to_num(tally.first_times))
    )
    if stepper.ledger.moving in stepper.ledger.rows:
        state[stepper.ledger.row(stepper.ledger.moving)] = tally.moving
    for row, values in zip(stepper.ledger.memory, tally.memory, strict=True):
        state[stepper.ledger.row(row)] = values
    return state


def _covariance(sample: Sample, chosen: Array, offsets: Array) -> Array:
    """What the members' features explain is as well known as their means are. The rest is Monte Carlo error."""
    count = len(chosen)
    features = features_of(standardised(sample)[2])
    features = np.where(sample.weights[:, None] > 0, features, 0)[:, : count // 3]
    owners = np.arange(offsets.shape[1]) % count
    means = np.array([np.bincount(owners, row) for row in offsets]).reshape(-1, count) * count / len(owners)
    design = np.c_[np.ones(count), features[chosen]]
    slopes = np.linalg.lstsq(design, means.T)[0]
    left = means - (design @ slopes).T
    missed = features[chosen].mean(axis=0) - sample.weights @ features
    known = sample.covariance((features - sample.weights @ features).T) + np.outer(missed, missed) if count > 2 else 0
    return np.asarray(
        left @ left.T / (count * max(count - design.shape[1], 1)) + np.dot(slopes[1:].T, known) @ slopes[1:]
    )


def _share_walls(solutions: list[Solution]) -> bool:
    """Where several have a wall, it must be in one place."""
    bounds = np.array([[one.region_at(index).bounds for index in range(len(one.times))] for one in solutions])
    bounds = np.where(np.isfinite(bounds), bounds, np.nan)
    return not (np.fmax.reduce(bounds) > np.fmin.reduce(bounds)).any()


def _history(solutions: list[Solution]) -> History:
    """The pooled moments, at the first run's instants."""
    times = solutions[0].history.times
    region = solutions[0].region_at(0)

    def at_times(history: History, rows: Array) -> Array:
        return np.array([np.interp(times, history.times, column) for column in rows.reshape(len(rows), -1).T]).T

    size = len(solutions[0].states)
    means = np.array([at_times(one.history, one.history.mean) for one in solutions])
    within = np.mean([at_times(one.history, one.history.covariance) for one in solutions], axis=0)
    even = np.full(len(solutions), 1 / len(solutions))
    mean, between = zip(*(region.moments(points.T.copy(), even)[:2] for points in means.swapaxes(0, 1)), strict=True)
    return History(times, np.array(mean), within.reshape(-1, size, size) + np.array(between))


def _shared_warnings(solutions: list[Solution]) -> list[Notice]:
    """Those that a quarter of the members give. A member's few paths say nothing of the tails."""
    first = {one.code: one for solution in reversed(solutions) for one in solution.warnings}
    counts = Counter(one.code for solution in solutions for one in solution.warnings if one.code not in _OF_FEW)
    return [first[code] for code, count in counts.items() if count > len(solutions) / 4]


def _readings(solutions: list[Solution], scenario: Scenario) -> dict[str, Any]:
    records = [pooled_record(each, scenario.request) for each in zip(*(one.readings for one in solutions), strict=True)]
    return {"sensors": records} if solutions[0].sensors else {"observations": records[0]} if records else {}
