"""Draws from a stationary law by running the model until it has settled.

A small ensemble finds how long that takes, over horizons that double. Its law must stop changing, its paths must
forget their past, and an overdispersed ensemble must come to agree with it (Gelman and Rubin, 1992).
"""

from functools import partial

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array, finite
from proxflow.common.run import Run
from proxflow.errors import LimitError, SolveError
from proxflow.laws.independent import IndependentStart
from proxflow.paths.local.step_size import drift_rate
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.autonomous import AutonomousModel
from proxflow.sequential.long_run.burn_in import BurnIn, drawn
from proxflow.sequential.long_run.comparison import differing, remembering
from proxflow.sequential.long_run.dispersal import dispersed

_PATHS = 2048
"""The size of the small ensemble."""
_MOST_WORK = 1e10
"""The instructions that the search may spend, which take a few seconds."""
_MOST_DOUBLINGS = 40
"""The most doublings of the horizon."""
_LEAST_PATIENCE = 4
"""The time that the second ensemble has to join the first, over the time that one took, at any cost."""
_PATIENCE = 512
"""The same, as long as the work is not spent."""
_MOST_REFINING = 64
"""Of the step, for the second ensemble. One that needs more is taken to diverge, which is far dearer to prove."""
_MARGIN = 0.17
"""Horizons for each e-fold of the number of draws. One leaves a correlation under 1/8, whose square must fall as fast
as the copies of a path grow in number."""
_AT_REST = 1e-9
"""A state rests once it moves by this share of its longest move."""
_ROUNDING = 1e-13
"""It also rests once it moves by this share of its size."""
_SAME_PLACE = 1e-6
"""Two states rest at one place within this share of the longest move."""
_FIRINGS = 100
"""Over a horizon, on all paths together, before a state that only jumps can be judged."""
_HEAVY = 3.0
"""The ratio of two far quantiles in a tail that falls too slowly to have a variance."""
_SEARCH_SHARE = 0.1
"""The job's progress once the search has ended."""
_SHARE = 0.5
"""Its progress once the draws are made too."""


class Search:
    """Finds the burn-in time, and then draws from the stationary law."""

    def __init__(self, autonomous: AutonomousModel, run: Run) -> None:
        self._autonomous = autonomous
        self._run = run
        self._burn_in = BurnIn(autonomous, run)
        self._generator = np.random.default_rng(autonomous.scenario.seed)
        self._first = np.repeat(autonomous.guess.sample(_PATHS // 2, self._generator), 2, axis=1)
        self._longest = np.zeros(len(autonomous.names))
        self._has_parted = np.zeros(len(autonomous.names), bool)
        self._far: dict[int, Array] = {}
        """The overdispersed ensembles, by the side on which they began."""
        self._divergences = 0

    def law(self, size: int) -> LongRun:
        """As so many independent draws, unless it is one point."""
        autonomous = self._autonomous
        burn_in = self._burn_in
        horizon, settled, resting, warnings = self._settle()
        known = resting & (np.ptp(settled, axis=1) <= _SAME_PLACE * self._longest)
        if known[autonomous.free].all():
            laws = [
                float(settled[i, 0]) if i in autonomous.free else law for i, law in enumerate(autonomous.guess.laws)
            ]
            return LongRun(IndependentStart(laws), duration=horizon, fired=burn_in.levels, warnings=warnings)
        # Each uncertain constant needs a draw of its own, and then its path has the whole way to go.
        is_new = bool(autonomous.guess.moments()[1].any())
        points = autonomous.guess.sample(size, self._generator) if is_new else settled[:, np.arange(size) % _PATHS]
        duration = horizon * (1 + is_new) * max(1.0, _MARGIN * np.log(size))
        burn_in.longest = autonomous.job.request.step or np.inf
        points = burn_in.moved(points, duration, is_new, _SHARE)
        points[known] = settled[known, :1]
        start = drawn(points, autonomous.job.start.has_density and not resting[autonomous.free].any())
        settle = partial(burn_in.moved, span=duration, is_new=False) if autonomous.system.mean_field else None
        return LongRun(start, "simulation", duration, burn_in.levels, [*warnings, *self._tails(points)], settle=settle)

    def _settle(self) -> tuple[float, Array, Array, list[Notice]]:
        """A time in which paths forget their start; some that have; the states at rest; and any warning."""
        autonomous = self._autonomous
        points = self._first
        needed = 0.0
        unsettled = None
        pulls = finite(
            autonomous.evaluated(
                [drift_rate(autonomous.system, state, stiff=False) for state in autonomous.free], points
            )
        )
        fastest = max(pulls.mean(axis=1).max(), self._rates(points).max())
        for doubling in range(_MOST_DOUBLINGS):
            self._run.report(_SEARCH_SHARE * max(min(self._burn_in.work / _MOST_WORK, 1), doubling / _MOST_DOUBLINGS))
            horizon = 2.0**doubling / (fastest or 1)
            before = points
            points = self._burn_in.moved(points, horizon, is_new=not doubling)
            resting = self._resting(before, points)
            earlier = unsettled
            unsettled = self._unsettled(before, points, resting, horizon)
            if unsettled and not earlier and needed:  # Once may be chance.
                continue
            needed = 0.0 if unsettled else needed or horizon
            if not unsettled and (apart := self._apart(points, resting, horizon)) is None:
                return max(needed, horizon - needed / 2), points, resting, []
            if self._gives_up(horizon, needed):
                break
        if unsettled:
            cause = f"{unsettled[1]} over a time of {horizon:.3g}, the longest that is tried"
            raise autonomous.failure(unsettled[0], cause, "give `initial.near` a point within the law, ")
        assert apart is not None
        return needed, points, resting, [autonomous.one_regime(apart)]

    def _gives_up(self, horizon: float, needed: float) -> bool:
        """`needed` is the time in which the first ensemble settled, or 0."""
        system = self._autonomous.system
        is_spent = self._burn_in.work > _MOST_WORK
        if not needed:
            return is_spent
        # Only noise could still bring two regimes together, and under a mean field that would be an artefact.
        patience = _PATIENCE if system.is_random and not system.mean_field else np.sqrt(_PATIENCE)
        return self._divergences == 2 or horizon >= needed * (_LEAST_PATIENCE if is_spent else patience)

    def _resting(self, before: Array, after: Array) -> Array:
        moves = np.abs(after - before).max(axis=1)
        self._longest = np.maximum(self._longest, moves)
        self._has_parted |= (after[:, ::2] != after[:, 1::2]).any(axis=1)
        return np.array(moves <= np.maximum(_AT_REST * self._longest, _ROUNDING * np.abs(after).max(axis=1)))

    def _unsettled(self, before: Array, after: Array, resting: Array, horizon: float) -> tuple[int, str] | None:
        """A state that has not settled, and how that shows."""
        firings = self._rates(after) * horizon * _PATHS
        active = np.flatnonzero(~resting)
        firings[self._autonomous.system.fed_by(())] = 0
        if (rare := (firings > 0) & (firings < _FIRINGS)).any():
            return int(rare.argmax()), "has hardly jumped"
        if (absorbed := resting & self._has_parted).any():
            state = int(absorbed.argmax())
            raise self._autonomous.failure(state, f"comes to rest on every path, as at {after[state, 0]:.6g}")
        if len(active) and (row := differing(before[active], after[active])) is not None:
            return active[row], "is still moving or spreading"
        if len(active) and (row := remembering(before[active], after[active])) is not None:
            return active[row], "has still not forgotten its past"
        return None

    def _apart(self, points: Array, resting: Array, horizon: float) -> int | None:
        """A state in which paths from further out do not come to agree with these."""
        autonomous = self._autonomous
        free = self._autonomous.free
        for side in (1, -1) if autonomous.system.mean_field else (0,):
            if (other := self._moved_far(points, side, horizon)) is None:
                return autonomous.moving[0]
            slack = _SAME_PLACE * resting * (self._longest + np.abs(points).max(axis=1))
            other = np.where(np.abs(other - points) <= slack[:, None], points, other)
            if (row := differing(points[free], other[free])) is not None:
                return free[row]
        return None

    def _moved_far(self, points: Array, side: int, horizon: float) -> Array | None:
        """The overdispersed ensemble, a horizon further on. None if it diverges."""
        gaps = np.repeat(points[:, ::2] - points[:, 1::2], 2, axis=1)
        gaps = gaps if gaps.any() else points - self._first
        while self._divergences < 2:  # Many a model diverges only at negative values, where it means nothing.
            far = self._far.pop(side, None)
            if is_new := far is None:
                far = dispersed(self._autonomous, points, gaps, side, self._divergences > 0, self._generator)
            try:
                return self._far.setdefault(side, self._burn_in.moved(far, horizon, is_new, refining=_MOST_REFINING))
            except SolveError as error:
                if error.code == LimitError.code:
                    raise
                self._divergences += 1
        return None

    def _tails(self, points: Array) -> list[Notice]:
        """Where paths only diffuse into a tail, it is still filling long after the ranks have stopped changing."""
        inner, middle, outer = np.quantile(np.abs(points.T - np.median(points, axis=1)), [0.5, 0.9, 0.99], axis=0)
        is_heavy = (inner > 0) & (middle > _HEAVY * inner) & (outer > _HEAVY * middle)
        names = [self._autonomous.names[state] for state in self._autonomous.moving if is_heavy[state]]
        advice = "which a simulation may not have filled. Its variance and its far quantiles may be too small."
        return [
            Notice(code="heavy_tails", message=f"The stationary law of `{name}` has heavy tails, {advice}")
            for name in names[:1]
        ]

    def _rates(self, points: Array) -> Array:
        """For each state, the mean rate of the jumps that change it."""
        system = self._autonomous.system
        events = self._autonomous.system.rules.rated
        rates = [
            system.graph.total(
                one.rate * (1 if one.uniforms else 1 - system.graph.apply("equal", x, one.resets[state]))
                for one in events
                if one.rate is not None and state in one.resets
            )
            for state, x in enumerate(system.states)
        ]
        return finite(self._autonomous.evaluated(rates, points)).mean(axis=1)
