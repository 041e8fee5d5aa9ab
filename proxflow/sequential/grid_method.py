"""The `grid` method: the chances of thresholds on one state from a grid, and paths only for what that cannot give."""

from typing import NamedTuple

import numpy as np

from api_schemas.initial import ParticleLaw, StationaryLaw
from api_schemas.methods import GridMethod
from api_schemas.result import Curve, EventRecord, History, Notice, Settings
from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.expressions.graph import CONSTANT
from proxflow.laws.initial import JoinedStart, outline
from proxflow.laws.marginals import KNOT_LEVELS
from proxflow.laws.region import Region, Side
from proxflow.models.rules import Event
from proxflow.outputs.report import timings_of
from proxflow.outputs.solution import Solution
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.budget import HISTORY_INSTANTS
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.first_passage import CHANCES, LEAST_ERROR, MEAN, VARIANCE, FirstPassage, Solved
from proxflow.sequential.runner import Runner


class Answer(NamedTuple):
    """A first passage, as it was solved."""

    problem: FirstPassage
    solved: Solved
    errors: Array

    def chance(self, event: Event) -> tuple[Array, Array]:
        """Returns it and its error at each instant. It is 0 for a threshold that lies behind another."""
        is_own = np.array([end.event is event for end in self.problem.cells.ends], float)
        return is_own @ self.solved.figures[CHANCES], is_own @ self.errors[CHANCES]

    @property
    def survival(self) -> Array:
        return np.asarray(np.maximum(1 - self.solved.figures[CHANCES, self.problem.outputs].sum(axis=0), 0))


def solve_on_grid(model: Model, run: Run) -> Solution:
    scenario = model.given
    request = scenario.request
    events = scenario.system.rules.events
    needs_paths = _needs_paths(scenario)
    curve_times = np.unique(np.linspace(request.start_time, request.times[-1], HISTORY_INSTANTS))
    try:
        with run.clock("proximal"):
            answers = _answers(scenario, run, curve_times, not needs_paths)
    except BeyondGridError as reason:
        solution = Runner(model, run).solve()
        message = f"The grid was not used: {reason}. All figures are from paths, as under `samples`."
        solution.warnings.append(Notice(code="grid_declined", message=message))
        solution.diagnostics["estimator"] = "plain"
        return solution
    solution = Runner(model, run).solve() if needs_paths else _drawn(scenario, answers[events[0]], curve_times, run)
    for event, answer in answers.items():
        chance, error = answer.chance(event)
        record = solution.events[event.name]
        outputs = answer.problem.outputs
        record.probability = chance[outputs]
        record.count = chance[outputs]
        record.probability_stderr = error[outputs]
        record.count_stderr = error[outputs]
        record.curve = Curve(curve_times, chance[answer.problem.instants.searchsorted(curve_times)])
        if event.stops:
            solution.survival = answer.survival
    cells = max(answer.solved.masses.shape[1] for answer in answers.values())
    solution.diagnostics |= {"estimator": "grid", "grid_cells": cells}
    return solution


def _objection(scenario: Scenario) -> str | None:
    system = scenario.system
    request = scenario.request
    rules = scenario.system.rules
    if system.dimension > 1 or not system.noises or system.mean_field:
        return "one state, with noise and with no mean field"
    if not rules.events or request.times[-1] == request.start_time:
        return "a threshold, and some time in which to reach it"
    for event in rules.events:
        if not event.level or event.resets or event.level.is_conditional or event.level.gap not in rules.flat:
            return f"`{event.name}` to compare the state itself with a level, with no reset, `if`, `from` or `until`"
    if rules.periods or any(wall.place.rank > CONSTANT for wall in rules.mirrors):
        return "reflecting walls to stand still, and no periodic ones"
    is_given = isinstance(request.initial, ParticleLaw | StationaryLaw) or isinstance(scenario.start, JoinedStart)
    if is_given:
        return "a start that is not particles, stationary or added to"
    spreads = outline(scenario.start).covariances
    return "a start that has a density, or that is made of points alone" if spreads.any() != spreads.all() else None


def _needs_paths(scenario: Scenario) -> bool:
    request = scenario.request
    rules = scenario.system.rules
    asks_more = request.quantiles is not None or request.expectations or request.regions or request.model.tables
    return bool(asks_more) or rules.remembers or not all(event.stops for event in rules.events)


def _answers(scenario: Scenario, run: Run, curve_times: Array, needs_moments: bool) -> dict[Event, Answer]:
    """The events that stop share one grid. One that only records gets its own, on which it stops the paths too."""
    if need := _objection(scenario):
        raise BeyondGridError(f"it needs {need}")
    analysis = Analysis(scenario, scenario.system, run)
    if len(analysis.forcing.poles) or not analysis.forcing.is_resolved:
        raise BeyondGridError("the equation changes too sharply in time")
    method = scenario.request.method
    events = scenario.system.rules.events
    assert isinstance(method, GridMethod)

    def answer(stopping: list[Event]) -> Answer:
        problem = FirstPassage(analysis, stopping, curve_times)
        return Answer(problem, *problem.solve(method.tolerance, needs_moments))

    stops = [event for event in events if event.stops]
    shared = dict.fromkeys(stops, answer(stops)) if stops else {}
    return {event: shared.get(event) or answer([*stops, event]) for event in events}


def _drawn(scenario: Scenario, answer: Answer, curve_times: Array, run: Run) -> Solution:
    """Returns a result that took no paths. The events' chances are left for the caller to fill in."""
    problem, solved, errors = answer
    request = scenario.request
    figures = solved.figures
    outputs = problem.outputs
    times = np.array(request.times)
    count = scenario.particles
    generator = randomness(scenario, Stream.ENSEMBLE)[0]
    ends, first_times = _stops(answer, count, generator)
    stopped = first_times <= times[:, None]
    places = problem.cells.end_places(np.minimum(first_times, times[-1]))[ends, np.arange(count)]
    points = [_moving_quantiles(answer, index, generator.random(count)) for index in range(len(times))]
    knots = np.array([_moving_quantiles(answer, index, KNOT_LEVELS) for index in range(len(times))])
    knots[answer.survival < LEAST_ERROR] = np.nan
    records = {}
    for event in scenario.system.rules.events:
        is_own = np.array([end.event is event for end in problem.cells.ends])[ends]
        blank = np.empty(0)
        due = np.zeros(len(times), bool)
        firsts = np.where(is_own & stopped[-1], first_times, np.nan)
        records[event.name] = EventRecord(blank, blank, blank, blank, firsts, Curve(blank, blank), due, True)
    shown = problem.instants.searchsorted(curve_times)
    return Solution(
        states=scenario.system.names,
        times=times,
        points=np.where(stopped, places, points)[:, :, None],
        weights=np.full((len(times), count), 1 / count),
        log_density=np.full((len(times), count), np.nan),
        density_error=np.full(len(times), np.nan),
        mean=figures[MEAN, outputs, None],
        mean_stderr=errors[MEAN, outputs, None],
        covariance=figures[VARIANCE, outputs, None, None],
        history=History(curve_times, figures[MEAN, shown, None], figures[VARIANCE, shown, None, None]),
        settings=Settings(
            method=request.method.model_dump(),
            integrator="crank_nicolson",
            step=np.diff(solved.steps).max(),
            seed=scenario.seed,
            particles=count,
            ensemble=scenario.ensemble,
            start_time=request.start_time,
            time_unit=request.time_unit,
            time_origin=request.time_origin,
        ),
        timings=timings_of(run, request.method.type),
        diagnostics={"steps": len(solved.steps) - 1, "effective_ensemble": float(scenario.ensemble)},
        warnings=[],
        mixtures=[None] * len(times),
        marginal_knots=knots[:, None],
        events=records,
        stopped=stopped,
        walls=_walls(scenario, problem, times),
    )


def _stops(answer: Answer, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Draws the end at which each returned point stops, and the time, which is infinite if it never does."""
    instants = answer.problem.instants
    chances = answer.solved.figures[CHANCES]
    levels = (generator.permutation(count) + generator.random(count)) / count
    ends = (levels >= chances[0, -1]).astype(np.int64)
    lower = np.interp(levels, chances[0], instants)
    upper = np.interp(levels - chances[0, -1], chances[1], instants, right=np.inf)
    return ends, np.where(ends, upper, lower)


def _moving_quantiles(answer: Answer, index: int, levels: Array) -> Array:
    """Returns those of the paths that still move at an output time."""
    if not answer.problem.outputs[index]:
        return answer.problem.law.quantiles(levels)
    below = np.r_[0, np.cumsum(np.maximum(answer.solved.masses[index], 0))]
    return np.asarray(np.interp(levels * below[-1], below, answer.solved.faces[index]))


def _walls(scenario: Scenario, problem: FirstPassage, times: Array) -> list[Region | None]:
    bounds = problem.cells.thresholds(times).T
    sides = np.where(np.isfinite(bounds), np.where(problem.outputs, Side.VANISHES, Side.ENDS)[:, None], Side.OPEN)
    for wall in scenario.system.rules.mirrors:
        side = int(wall.sign < 0)
        is_inner = wall.sign * (wall.place.value - bounds[:, side]) > 0
        bounds[is_inner, side] = wall.place.value
        sides[is_inner, side] = Side.FOLDS
    return [Region(one[None], kinds[None], np.full(1, -1)) for one, kinds in zip(bounds, sides, strict=True)]
