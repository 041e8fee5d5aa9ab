"""Moves a cloud over any span of the autonomous model.

Over a long span the pilots' pairs of paths part, and their gap is all noise. So the step is chosen over a window of
some hundreds of steps, and kept for the rest of the way.
"""

import re
from itertools import count

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import DivergedError, LimitError, SolveError
from proxflow.laws.initial import ParticleStart, SampledStart
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.attempts import follow_plan
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.requests.budget import FEWEST_AUTOMATIC_STEPS, check_work, work_per_step
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.autonomous import AutonomousModel

_FIRST_WINDOW = 32
"""In steps, for the first piece of a new cloud's way."""
_GROWTH = 8
"""Of the time, between two plans for a new cloud. Its first steps may have to be far shorter than the later ones."""


class BurnIn:
    """Runs clouds of paths forward, and remembers the step that passed and the work that was spent."""

    def __init__(self, autonomous: AutonomousModel, run: Run) -> None:
        self._autonomous = autonomous
        self._run = run
        self._streams = count(1)
        self._allowed = autonomous.job.limits.max_work
        self._refining = np.inf
        self._step = 0.0
        """The longest that a pilot has passed."""
        self._step_growth = 4 if autonomous.system.rules.rated else 2
        """A first trial's step over that one. A trial that jumps make noisy is halved, so 2 would never gain."""
        self.levels = [event.name for event in autonomous.system.rules.events if event.level]
        self.work = 0.0
        """So far, in instructions."""
        self.longest = np.inf
        """That a step may be."""

    def moved(self, points: Array, span: float, is_new: bool, share: float = 0.0, refining: float = np.inf) -> Array:
        """A new cloud meets the events whose `when` is true on it. Progress goes up to the `share`.

        It fails if the steps would have to be more than `refining` times as short as they have been.
        """
        done = 0.0
        self._refining = refining
        while done < span:
            end = min(span, _GROWTH * done or _FIRST_WINDOW * self._step or span) if is_new else span
            law = LongRun(drawn(points, False), fired=() if is_new and not done else self.levels)
            try:
                points = self._piece(law, points.shape[1], end - done, share * end / span)
                done = end
            except (SolveError, LimitError) as error:
                raise _on_the_way(error) from None
        return points

    def _piece(self, law: LongRun, paths: int, span: float, share: float) -> Array:
        analysis = self._analysis(law, paths, span)
        scenario = analysis.scenario
        window = FEWEST_AUTOMATIC_STEPS * self._step_growth * self._step
        plan = None
        if span > window > 0:
            scheme = Scheme.of(follow_plan(self._analysis(law, paths, window), None, lambda plan: plan), 0.0)
            plan = scheme.plan(analysis, 0.0, span)
            check_work(scenario, plan.grid.steps)

        def follow(plan: Plan) -> Ensemble:
            moving = plan.launch(scenario, self._run)
            moving.on_progress = self._run.towards(share)
            with self._run.clock("paths"):
                moving.advance(plan.grid.steps)
            self._step = max(self._step, plan.step)
            return moving

        moved = follow_plan(analysis, plan, follow)
        self._allowed -= moved.grid.steps * work_per_step(scenario)
        self.work += moved.grid.steps * moved.effort.cost * paths
        return moved.points.copy()

    def _analysis(self, law: LongRun, paths: int, span: float) -> Analysis:
        scenario = self._autonomous.over(span, law, paths, next(self._streams))
        steps = self._refining * max(span / (self._step or span), FEWEST_AUTOMATIC_STEPS)
        most = min(self._allowed, steps * work_per_step(scenario))
        scenario.limits = scenario.limits.model_copy(update={"max_work": most})
        system = scenario.system
        # Over many steps Heun's beats Euler's in cost and in error, wherever it has its second order.
        analysis = Analysis(scenario, system, self._run, second_order=system.has_additive_noise and not system.rules)
        # A first trial that is far too coarse would diverge, and leave every path to take substeps at great cost.
        analysis.longest = min(analysis.longest, self.longest, self._step_growth * self._step or np.inf)
        return analysis


def drawn(points: Array, has_density: bool) -> SampledStart:
    return SampledStart(ParticleStart(points.T, np.full(points.shape[1], 1 / points.shape[1])), has_density)


def _on_the_way(error: SolveError | LimitError) -> SolveError:
    """Without its time, which is none of the job's, nor any advice about the job's times."""
    cause = re.sub(r"^At t = \S+ | The job spans .*", "", error.detail)
    if isinstance(error, DivergedError):
        advice = "Put such a state under `initial.add`, or give `initial.near` a point within the law."
        return DivergedError(f"No stationary law was found: {cause.split('. ')[0]}. {advice}")
    return SolveError(f"The search for the stationary law failed: {cause[0].lower()}{cause[1:]}", error.code)
