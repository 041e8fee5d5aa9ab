"""The automatic step: a best-first search over integrators and grids.

Each candidate forecasts the work of the run that it could give. The one with the least is tried, and the trial either
accepts its grid or raises its forecast. So no trial is much dearer than a share of the final run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from proxflow.errors import SolveError
from proxflow.models.edges import rooted_states
from proxflow.paths.ensemble import Effort
from proxflow.paths.failures import BudgetError, PathError
from proxflow.paths.grid import Grid
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.integrators.exact_levels import LinearSde
from proxflow.paths.planning.acceptance import AIM, MOST_GROWTH, Trial, coarseness, path_shortfall
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.bias import TOLERANCE, Bias
from proxflow.paths.planning.grading import PATIENCE, grade
from proxflow.paths.planning.pilot import Pilot
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import FEWEST_AUTOMATIC_STEPS, most_steps

_MOST_STEPS = 2**24
_GRADED_STEPS = 2**13
"""Past this many even steps, it pays to look for a grid that is graded."""
_LONG_GRID = 2**11
"""Past this many steps, a larger pilot may be cheaper than a finer grid."""
_WORTH_A_TRIAL = 1.5
"""How many times cheaper than an accepted grid a forecast must be, to be tried."""
_CROWDED = 0.5
"""When paths divide more than this share of the grid's steps, it is cheaper for all to take shorter ones together."""
_ALL_CROWDED = 0.99
"""The share from which every step counts as divided."""
_SECOND_ORDER = 1.6
"""The order that a second-order step is trusted to have already, when a finer grid is judged from a coarser."""


@dataclass
class SharedEstimates:
    """What the trials so far suggest of any integrator."""

    overhead: float = 0.0
    """The cost of the substeps, for each step of the grid."""
    explicit_work: float = 0.0
    """The least work that an explicit integrator was seen to need."""
    leader: "Candidate | None" = None
    """One whose bias was too small for a first pilot to see. No other on even steps would show more."""


class Candidate:
    """An integrator, with even steps or `graded` ones."""

    def __init__(self, analysis: Analysis, shared: SharedEstimates, name: str, cost: float, graded: bool) -> None:
        self._analysis = analysis
        self._shared = shared
        self.name = name
        self._cost = cost
        self._overhead: float | None = None
        self._grid_for: Callable[[float], Grid] | None = None if graded else analysis.even_grid
        self.steps = float(_GRADED_STEPS + 2 * len(analysis.breaks) if graded else analysis.even_grid(1).steps)
        self.accepted: Trial | None = None
        self._factor = 1.0
        self._fineness = 1.0
        self._adaptive = False
        self._failures = 0
        self._paths: int | None = None
        self._order = float(INTEGRATORS[name].order)
        self._seen = (0, 0.0)
        self._limit = min(most_steps(analysis.scenario), _MOST_STEPS)

    @property
    def work(self) -> float:
        """For each path. Infinite once it is past the limit."""
        leader = self._shared.leader
        if leader not in (None, self) and self.accepted is None and self._grid_for is not None:
            return np.inf
        overhead = self._shared.overhead if self._overhead is None else self._overhead
        work = self.steps * (self._cost + overhead)
        if self.accepted:
            return work / _WORTH_A_TRIAL
        stable = INTEGRATORS[self.name].stiff or INTEGRATORS[self.name].exact_noise
        return work if stable else max(work, self._shared.explicit_work)

    @property
    def is_unstable(self) -> bool:
        return self.steps * self._cost < self._shared.explicit_work

    @property
    def stepper(self) -> Stepper:
        return self._analysis.stepper(self.name, self._adaptive)

    def advance(self) -> None:
        """Raises PathError for a failure that no step would avoid."""
        if self._cost < self.stepper.cost:
            self._cost = self.stepper.cost
            return
        pilot = self._analysis.pilot(self.stepper, self._paths)
        try:
            if self._grid_for is None:
                self._grade(pilot)
            elif (grid := self._grid()).steps > self._limit:
                self.steps = np.inf
            elif pilot.stepper.substepping.steep_regions and _is_far_too_coarse(effort := pilot.effort(grid)):
                self._cost = pilot.stepper.cost
                self._overhead = 0.0
                self._refine(effort.substeps, own=False)
            else:
                self._judge(pilot, grid, pilot.compare(grid, self._analysis.times))
        except BudgetError:
            self._shared.explicit_work = self._grid().steps * pilot.most_rounds * pilot.stepper.substep_cost
            self._refine(MOST_GROWTH, own=False)
        except PathError as failure:
            self._recover(failure)

    def _grid(self, factor: float = 1.0) -> Grid:
        assert self._grid_for is not None
        return replace(self._grid_for(self._factor * factor), fineness=self._fineness / factor)

    def _grade(self, pilot: Pilot) -> None:
        if grid := grade(self._analysis, pilot, min(self.steps, self._limit)):
            self._shared.leader = None
            self._grid_for = grid.refined
            self.steps = grid.steps
        else:
            self.steps = 8 * self.steps if self.steps < self._limit else np.inf

    def _judge(self, pilot: Pilot, grid: Grid, gap: Bias) -> None:
        effort = gap.last.effort
        order = self._observed_order(grid, gap)
        self._cost = pilot.stepper.cost
        self._overhead = 0.0 if effort.divided > _CROWDED else max(effort.cost - self._cost, 0)
        self._shared.overhead = self._overhead
        coarse = Trial(grid, gap.scaled(1 / (1 - 2.0**-order)))
        if effort.divided > _CROWDED:
            self._refine(min(2 * effort.substeps, MOST_GROWTH), own=False)
        elif pilot.stepper.order > 2:
            more = path_shortfall(coarse, pilot.stepper.order)
            if more == 1:
                self._accept(coarse)
            else:
                self._refine(min(more, MOST_GROWTH))
        elif max(coarse.bias.upper_bound, coarse.bias.measured) <= TOLERANCE:
            self._accept(coarse)
        elif self._needs_only_more_paths(pilot, coarse):
            self._paths = 4 * pilot.points.shape[1]
            self.steps = grid.steps
        else:
            self._judge_finer(pilot, Trial(self._finer(grid), gap.scaled(1 / (2.0 ** min(order, _SECOND_ORDER) - 1))))

    def _needs_only_more_paths(self, pilot: Pilot, trial: Trial) -> bool:
        """Whether a long grid looks right, and a larger pilot could show that for less than a finer grid costs."""
        bias = trial.bias
        cheap = 24 * pilot.points.shape[1] <= self._analysis.scenario.ensemble
        looks_right = bias.likely < TOLERANCE / 4 and bias.upper_bound < 1.8 * TOLERANCE
        return self._paths is None and trial.grid.steps > _LONG_GRID and cheap and looks_right

    def _judge_finer(self, pilot: Pilot, fine: Trial) -> None:
        bias = fine.bias
        paths = pilot.points.shape[1]
        most = self._analysis.most_paths(fine.grid.steps * bias.last.effort.cost)
        if max(bias.upper_bound, bias.measured) <= TOLERANCE:
            self._accept(fine)
        elif bias.lower_bound > TOLERANCE / 2 or bias.measured > TOLERANCE:
            self._refine(float(np.clip((bias.likely / AIM) ** (1 / self._order), 1.5, MOST_GROWTH)), halved=True)
        elif self._paths is None and (excess := coarseness(pilot, fine)) > 1:
            self._refine(float(np.clip(min(excess, bias.upper_bound / TOLERANCE), 1.25, 4)), halved=True)
        elif 2 * paths <= most:
            # The pilot's own noise hides the answer.
            self._shared.leader = self
            self._paths = min(4 * paths, most) if bias.upper_bound < 2 * TOLERANCE else most
            self.steps = fine.grid.steps
        elif bias.likely > TOLERANCE and bias.upper_bound < 4 * TOLERANCE:
            self._refine(2, halved=True)
        else:
            self._accept(fine)

    def _observed_order(self, grid: Grid, gap: Bias) -> float:
        """From how a sure gap fell since the last trial. An expectation with a jump can make it a half."""
        steps, size = self._seen
        nominal = float(gap.last.stepper.order)
        if gap.lower_bound > gap.likely / 2 > 0:
            self._seen = (grid.steps, gap.likely)
            if 0 < size < 0.5 and grid.steps > steps:
                slope = np.log(size / gap.likely) / np.log(grid.steps / steps)
                self._order = float(np.clip(slope, 0.5, INTEGRATORS[self.name].order))
        return min(nominal, self._order) if nominal <= 2 else nominal

    def _finer(self, grid: Grid) -> Grid:
        """Twice as fine. Where it can be, it is one that a request could give as its `step`."""
        even = self._grid(2)
        return even if even.steps >= 1.9 * grid.steps else grid.refined(2)

    def _accept(self, trial: Trial) -> None:
        self.accepted = trial
        self.steps = trial.grid.steps if trial.grid.steps <= self._limit else np.inf

    def _refine(self, more: float, own: bool = True, halved: bool = False) -> None:
        """With `own`, the substeps shrink too. With `halved`, the accepted grid will be twice as fine as the trial."""
        if self._shared.leader is self and INTEGRATORS[self.name].order == 1:
            self._shared.leader = None
        wanted = self._grid().steps * more
        self._factor *= more
        self._fineness /= more if own else 1
        self._paths = None
        while self._grid().steps < 0.9 * wanted:  # Outputs may lie closer together than the steps did.
            self._factor *= 1.25
        self.steps = self._grid().steps * (1 + halved)

    def _recover(self, failure: PathError) -> None:
        """A step that all paths share may be unstable. An adaptive one is not."""
        adaptive = self.stepper.substepping.steep_regions is not None
        if not adaptive and not self._analysis.plain:
            self._adaptive = True
            self._fineness = 1.0
            return
        self._failures += adaptive or failure.index > PATIENCE
        if failure.stalled or self._failures == 2 or self._grid_for is None or 4 * self.steps > self._limit:
            raise failure
        self._refine(4)


def _is_far_too_coarse(effort: Effort) -> bool:
    """A few paths that all divide every step many times say how many the grid needs, and a whole trial is saved."""
    return effort.divided > _ALL_CROWDED and effort.substeps > MOST_GROWTH


def search(analysis: Analysis) -> tuple[Stepper, Trial]:
    candidates = _candidates(analysis)
    best = candidates[0] if not candidates[0].is_unstable else min(candidates, key=lambda candidate: candidate.work)
    while best.accepted is None or best.work == np.inf:
        if best.work == np.inf:
            raise SolveError(
                f"No step keeps the bias under 1% of the spread in {min(most_steps(analysis.scenario), _MOST_STEPS):,} "
                "steps or fewer. Give `step` to accept some bias, or use an earlier last time, a smaller ensemble "
                "or another `integrator`.",
                "step_not_found",
            )
        best.advance()
        best = min(candidates, key=lambda candidate: candidate.work)
    return best.stepper, best.accepted


def _candidates(analysis: Analysis) -> list[Candidate]:
    """The first is tried first."""
    system = analysis.system
    names = [analysis.usual]
    if analysis.request.integrator is None and not analysis.plain:
        names = ["euler", "heun", "srk", "implicit"] if system.noises else ["rk4", "implicit"]
        # Beside a root's edge, the second order costs next to nothing.
        if system.noises and (analysis.second_order or rooted_states(analysis.scenario.edges)):
            names.remove("euler")
        if any(
            one.may_hold for one in analysis.scenario.narrow_features.switches
        ):  # Newton's method finds no root there.
            names.remove("implicit")
        if INTEGRATORS["exponential"].objection(system) is None:
            names.insert(1, "exponential")
    first = analysis.stepper(names[0])
    shared = SharedEstimates()
    candidates = []
    if (
        "exponential" in names
        and (unstable := LinearSde(system).fastest_rate * analysis.span / 2) > FEWEST_AUTOMATIC_STEPS
    ):
        shared.explicit_work = unstable * first.cost
    drift_cost = 0.8 * system.coefficients.cost
    for graded, name in product((False, True), names):
        integrator = INTEGRATORS[name]
        # Building a step takes time too, so the others begin with a low guess of their cost.
        more = max(integrator.evaluations - first.integrator.evaluations, 0) * drift_cost
        cost = first.cost + more + (integrator.stiff and name != names[0]) * system.dimension**3
        # The rows of a long input grade the steps already.
        if (
            (integrator.stiff or len(analysis.breaks) < _GRADED_STEPS)
            if graded
            else (not integrator.stiff or name == names[0])
        ):
            candidates.append(Candidate(analysis, shared, name, cost, graded))
    return candidates
