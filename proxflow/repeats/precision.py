"""Answers to a stated precision: by plain paths where they can count the outcome, and else as a rare one."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from api_schemas.initial import InitialLaw
from api_schemas.methods import SamplesMethod
from api_schemas.result import Curve, Examples, Notice
from proxflow.common.arrays import Array
from proxflow.common.parts import Parts
from proxflow.common.run import Run
from proxflow.errors import SolveError
from proxflow.laws.initial import SampledStart
from proxflow.outputs.certainty import Certainty
from proxflow.outputs.solution import Solution
from proxflow.paths.integrators.exact_levels import LinearSde
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.repeats.plain import PlainPaths, curve_times
from proxflow.repeats.rare.goal import goal_of
from proxflow.repeats.rare.runs import PATHS, GuidedRuns, examples
from proxflow.repeats.rare.scouting import Scouting, Survey
from proxflow.repeats.rare.splitting import Guide
from proxflow.repeats.rounds import Allowance, Estimator, Found, Rounds
from proxflow.repeats.stepping import Stepping
from proxflow.repeats.sums import Batch, Sums
from proxflow.repeats.targets import Target, targets_of
from proxflow.requests.model import Model
from proxflow.requests.scenario import Scenario
from proxflow.sequential.runner import Runner, started

_FIRST_PATHS = 2**15
"""So many plain paths come first, and show which outcomes are rare."""
_FEWEST_MET = 32
"""An outcome that fewer of the first paths meet is rare."""
_FEWEST_RUNS = 24
"""The scatter of so many runs gives a standard error to about 15%."""
_FIRST_TWINS = 8
"""So many of them have twins. A gap scatters far less than a run does, and more are added if it is unsure."""
_STAGE_STEPS = 40
"""What splitting costs a path at one stage."""
_KNOWN = 0.25
"""The relative error up to which the scatter of the runs can be trusted."""
_STIFF = 2000
"""An equation counts as stiff if the span is so many times its fastest time scale."""
_TIME = 0.7
"""The repeats get this share of the job's time. The rest is for the plain law, and for a part that runs late."""
_INITIAL: TypeAdapter[InitialLaw] = TypeAdapter(InitialLaw)


class Answer(NamedTuple):
    """The estimate of one target, at the last so many output times."""

    target: Target
    estimator: str
    value: Array
    stderr: Array
    curve: Curve
    paths: int
    missed: str | None
    guided: tuple[Stepping, Guide] | None = None


class Refiner:
    """It estimates each target of `precision`, and then writes the answers into the plain result."""

    def __init__(self, model: Model, parts: Parts, run: Run) -> None:
        self._model = model
        self._parts = parts
        self._run = run
        self._stepping = parts.once(partial(_first_stepping, model, run))
        self._scenario = scenario = self._stepping.scenario(model, run)
        self._targets = targets_of(scenario)
        self._work = model.given.limits.max_work
        self._checks_bias = bool(self._stepping.halvings)
        self._pace = 0.0
        self._answers: dict[int, Answer | None] = {}

    def solve(self) -> None:
        """Each estimator has an equal share of what those before it have left of the limits."""
        every = list(range(len(self._targets)))
        with self._run.part(0.05):
            rounds, allowance = self._rounds(len(every), 1)
            first = rounds.first(self._plain(every), self._stepping)
            self._pace = allowance.pace
        rare = [index for index in every if self._is_rare(index, first.batch.values)]
        plain = [index for index in every if index not in rare]
        for left, index in zip(range(len(rare) + bool(plain), 0, -1), rare, strict=False):
            with self._run.part(1 / left):
                self._answers[index] = self._rare(index, left)
        if plain:
            rounds, _ = self._rounds(len(every) + 1, 1)
            targets = [self._targets[index] for index in plain]
            found = rounds.finish(self._plain(plain), targets, first._replace(batch=_rows(first.batch, plain)))
            self._answers |= {index: self._answer(index, row, found, "plain", 1) for row, index in enumerate(plain)}

    def put_into(self, solution: Solution) -> None:
        answers = [one for one in self._answers.values() if one]
        for index, answer in self._answers.items():
            if answer is None:
                solution.warnings.append(_unreached(self._targets[index].name))
            else:
                _put(answer, solution, self._examples(index, answer))
                solution.warnings += [_missed(answer)] if answer.missed else []
        solution.warnings = list({one.code: one for one in reversed(solution.warnings)}.values())[::-1]
        names = sorted({one.estimator for one in answers} or {"plain"})
        solution.diagnostics |= {
            "estimator": ", ".join(names),
            "estimator_paths": max((one.paths for one in answers), default=0),
        }

    def _rounds(self, key: int, left: int) -> tuple[Rounds, Allowance]:
        allowance = Allowance(self._work / left, (_TIME * self._run.allowed - self._parts.seconds) / left, self._pace)
        return Rounds(self._parts, key, self._scenario.system.dimension, self._checks_bias, allowance), allowance

    def _plain(self, targets: list[int]) -> Estimator:
        return Estimator(
            lambda stepping, *order: PlainPaths(stepping, targets, *order), 1, _FIRST_PATHS, _FIRST_PATHS, 256
        )

    def _is_rare(self, index: int, first: Sums) -> bool:
        """It counts the paths that met the outcome as (Σv)²/Σv², Kish's effective size of the values v."""
        target = self._targets[index]
        scenario = self._scenario
        mean = first.mean[index, -1]
        met = (first.size * mean) ** 2 / (first.squares[index, -1] + first.size * mean**2 or 1)
        if met >= _FEWEST_MET or Certainty(scenario).of_expression(target.node, scenario.request.times[-1]):
            return False
        if target.is_chance:
            return bool(max(first.stderr[index, -1], 3 / first.size) > (target.wanted.absolute or 0))
        return not mean or goal_of(target.node, scenario.system) is not None

    def _rare(self, index: int, left: int) -> Answer | None:
        stepping = self._stepping
        is_given = bool(self._scenario.request.step) and not self._scenario.system.is_pure_jump
        outline = self._parts.solve([Survey(stepping, index)], 0.02)[0]
        coarse = stepping.scheme.grid.steps
        if not is_given and coarse:
            halvings = max(math.ceil(math.log2(outline.stages / coarse)), 0)
            stepping = replace(stepping, halvings=halvings + self._checks_bias)
        if not (guide := self._parts.solve([Scouting(stepping, index, outline)], 0.1)[0]):
            return None
        estimator = Estimator(
            lambda stepping, *order: GuidedRuns(stepping, index, guide, *order),
            PATHS,
            _FEWEST_RUNS,
            _FIRST_TWINS,
            64,
            _STAGE_STEPS * len(guide.stages),
        )
        rounds, allowance = self._rounds(index, left)
        first = rounds.first(estimator, stepping)
        before = self._work / left
        found = rounds.finish(estimator, [self._targets[index]], first) if first.batch.values.mean.any() else None
        self._work -= before - allowance.work
        name = "weighted_ensemble" if guide.stages else "importance_sampling"
        return found and self._answer(index, 0, found, name, PATHS)._replace(guided=(found.stepping, guide))

    def _answer(self, index: int, row: int, found: Found, estimator: str, paths: int) -> Answer:
        target = self._targets[index]
        values, _, curves = found.batch
        value = values.mean[row]
        stderr = found.stderr[row]
        missed = found.limit if stderr[-1] > target.wanted.error(value[-1]) else None
        if estimator != "plain" and not target.event:  # Its paths were steered for the last time alone.
            value = value[-1:]
            stderr = stderr[-1:]
        curve = Curve(curve_times(self._scenario), curves.mean[row])
        return Answer(target, estimator, value, stderr, curve, values.size * paths, missed)

    def _examples(self, index: int, answer: Answer) -> Examples | None:
        if not answer.guided or not answer.target.event:
            return None
        return examples(answer.guided[0], index, answer.guided[1], self._model, self._run)


def _first_stepping(model: Model, run: Run) -> Stepping:
    """It takes a step of the second order where there is one, since a tail or a fine figure needs short ones."""
    changes = _from_last_reading(model, run) if model.given.sensors else {}
    scenario = started(model.changed(**changes) if changes else model, run)
    if isinstance(scenario.start, SampledStart):
        raise SolveError(
            "`precision` needs a start that is known exactly, and this stationary law had to be simulated. Start from "
            "a law of your own, early enough for the paths to forget it."
        )
    scheme = _scheme(scenario, run)
    system = scenario.system
    request = scenario.request
    has_bias = not request.step and not system.is_pure_jump and request.times[-1] > request.start_time
    if has_bias and scheme.integrator == "exponential":
        has_bias = bool(system.rules.levels) or system.depends_on_time(system.drift)
        # Its exact steps share their noise with a twin only loosely, so it is kept for a stiff equation.
        if has_bias and not request.integrator and LinearSde(system).fastest_rate * np.ptp(scheme.grid.edges) < _STIFF:
            scheme = _scheme(replace(scenario, request=request.model_copy(update={"integrator": "srk"})), run)
    return Stepping(scheme, int(has_bias), changes)


def _scheme(scenario: Scenario, run: Run) -> Scheme:
    return Scheme.of(
        follow_plan(Analysis(scenario, scenario.system, run, second_order=True), None, lambda plan: plan), 0.0
    )


def _from_last_reading(model: Model, run: Run) -> dict[str, Any]:
    request = model.request
    last = float(model.given.reading_times[-1])
    plain = {"method": SamplesMethod(type="samples"), "smooth": False, "entropy": False, "regions": None}
    law = Runner(model.changed(times=[last], **plain), run).solve().as_initial()
    since = {"from": request.start_time}
    events = {
        name: one.model_copy(update=since) if one.every is not None and one.since is None else one
        for name, one in (request.model.events or {}).items()
    }
    return {
        "model": request.model.model_copy(update={"events": events}),
        "initial": _INITIAL.validate_python({name: part for name, part in law.items() if name != "as_of"}),
        "start_time": last,
        "times": [time for time in request.times if time >= last],
        "observations": None,
        "filter": None,
    } | plain


def _rows(batch: Batch, rows: list[int]) -> Batch:
    return Batch(*(Sums(one.size, *(part[rows] if part.ndim else part for part in one[1:])) for one in batch))


def _put(answer: Answer, solution: Solution, found: Examples | None) -> None:
    """A chance that no path has met keeps the error of the plain ensemble, unless a later one bounds it."""
    target = answer.target
    times = slice(-len(answer.value), None)
    record: Any = (solution.events if target.event else solution.expectations)[target.name]
    value, stderr = (record.probability, record.probability_stderr) if target.event else (record.value, record.stderr)
    is_once = bool(target.event) and np.array_equal(record.count, value)
    least = stderr[times] * np.isin(value[times], (0, 1)) * min(solution.settings.ensemble / answer.paths, 1)
    value[times] = answer.value
    stderr[times] = np.where(target.is_chance & np.isin(answer.value, (0, 1)), least, answer.stderr)
    if not target.event:
        record.std[times] = np.sqrt(answer.value * (1 - answer.value)) if target.is_chance else record.std[times]
        return
    if answer.guided:
        stderr[times] = _bounded(answer.value, stderr[times])
    if is_once:
        is_sure = target.event.stops or target.name in solution.diagnostics.get("counted_once", ())
        record.count = value.copy()
        record.count_stderr = stderr.copy() if is_sure or not answer.guided else np.maximum(stderr, value)
    record.curve = answer.curve
    record.examples = found


def _bounded(chances: Array, errors: Array) -> Array:
    """Paths are steered for the last time. Where few runs have met the event, only a later chance bounds the error."""
    is_known = (chances > 0) & (errors <= _KNOWN * chances)
    is_known[-1] = True
    later = np.minimum.accumulate(np.where(is_known, chances + errors, np.inf)[::-1])[::-1]
    return np.where(is_known | (errors == 0), errors, later)


def _missed(answer: Answer) -> Notice:
    return Notice(
        code="precision_missed",
        message=f"'{answer.target.name}' is {answer.value[-1]:.4g} ± {answer.stderr[-1]:.2g}, and an error of "
        f"{answer.target.wanted.error(answer.value[-1]):.2g} was wanted. The job came to {answer.missed} first. Ask "
        "for less, or for an `absolute` error if the value is near zero.",
    )


def _unreached(name: str) -> Notice:
    return Notice(
        code="precision_missed",
        message=f"No path could be steered to '{name}', so its figures are those of the plain paths. It may be "
        "impossible, or far rarer than 1e-12. If you gave `step`, make it shorter or leave it out.",
    )
