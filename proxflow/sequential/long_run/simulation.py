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
from proxflow.paths.local.pace import drift_rate
from proxflow.requests.stationary import LongRun
from proxflow.sequential.long_run.comparison import differing, remembering
from proxflow.sequential.long_run.dispersal import dispersed
from proxflow.sequential.long_run.held import Held
from proxflow.sequential.long_run.mover import Mover, drawn

_PATHS = 2048
_MOST_WORK, _MOST_DOUBLINGS = 1e10, 40
"""Of the search. The first is in instructions, and takes a few seconds."""
_LEAST_PATIENCE, _PATIENCE = 4, 512
"""The time that the second ensemble has to join the first, over the time that one took: at any cost, and at most."""
_MOST_REFINING = 64
"""Of the step, for the second ensemble. One that needs more is taken to diverge, which is far dearer to prove."""
_MARGIN = 0.17
"""Horizons for each e-fold of the number of draws. One leaves a correlation under 1/8, whose square must fall as fast
as the copies of a path grow in number."""
_AT_REST, _ROUNDING, _SAME_PLACE = 1e-9, 1e-13, 1e-6
"""A state rests once it moves by this share of its longest move, or of its size. Two rest together within the third."""
_FIRINGS = 100
"""Over a horizon, on all paths together, before a state that only jumps can be judged."""
_HEAVY = 3.0
"""The ratio of two far quantiles in a tail that falls too slowly to have a variance."""
_SEARCH_SHARE, _SHARE = 0.1, 0.5
"""Of the job's progress: for the search, and with the draws."""


class Search:
    def __init__(self, held: Held, run: Run) -> None:
        self._held, self._run, self._mover = held, run, Mover(held, run)
        self._generator = np.random.default_rng(held.scenario.seed)
        self._first = np.repeat(held.guess.sample(_PATHS // 2, self._generator), 2, axis=1)
        self._longest, self._has_parted = np.zeros(len(held.names)), np.zeros(len(held.names), bool)
        self._far: dict[int, Array] = {}
        """The overdispersed ensembles, by the side on which they began."""
        self._divergences = 0

    def law(self, size: int) -> LongRun:
        """As so many independent draws, unless it is one point."""
        held, mover = self._held, self._mover
        horizon, settled, resting, warnings = self._settle()
        known = resting & (np.ptp(settled, axis=1) <= _SAME_PLACE * self._longest)
        if known[held.free].all():
            laws = [float(settled[i, 0]) if i in held.free else law for i, law in enumerate(held.guess.laws)]
            return LongRun(IndependentStart(laws), duration=horizon, fired=mover.levels, warnings=warnings)
        # Each uncertain constant needs a draw of its own, and then its path has the whole way to go.
        is_new = bool(held.guess.moments()[1].any())
        points = held.guess.sample(size, self._generator) if is_new else settled[:, np.arange(size) % _PATHS]
        duration = horizon * (1 + is_new) * max(1.0, _MARGIN * np.log(size))
        mover.longest = held.job.request.step or np.inf
        points = mover.moved(points, duration, is_new, _SHARE)
        points[known] = settled[known, :1]
        start = drawn(points, held.job.start.has_density and not resting[held.free].any())
        settle = partial(mover.moved, span=duration, is_new=False) if held.system.mean_field else None
        return LongRun(start, "simulation", duration, mover.levels, [*warnings, *self._tails(points)], settle=settle)

    def _settle(self) -> tuple[float, Array, Array, list[Notice]]:
        """A time in which paths forget their start; some that have; the states at rest; and any doubt."""
        held, points, needed, trouble = self._held, self._first, 0.0, None
        pulls = finite(held.evaluated([drift_rate(held.system, state, stiff=False) for state in held.free], points))
        fastest = max(pulls.mean(axis=1).max(), self._rates(points).max())
        for doubling in range(_MOST_DOUBLINGS):
            self._run.report(_SEARCH_SHARE * max(min(self._mover.work / _MOST_WORK, 1), doubling / _MOST_DOUBLINGS))
            horizon = 2.0**doubling / (fastest or 1)
            before, points = points, self._mover.moved(points, horizon, is_new=not doubling)
            resting = self._resting(before, points)
            earlier, trouble = trouble, self._trouble(before, points, resting, horizon)
            if trouble and not earlier and needed:  # Once may be chance.
                continue
            needed = 0.0 if trouble else needed or horizon
            if not trouble and (apart := self._apart(points, resting, horizon)) is None:
                return max(needed, horizon - needed / 2), points, resting, []
            if self._gives_up(horizon, needed):
                break
        if trouble:
            cause = f"{trouble[1]} over a time of {horizon:.3g}, the longest that is tried"
            raise held.failure(trouble[0], cause, "give `initial.near` a point within the law, ")
        assert apart is not None
        return needed, points, resting, [held.one_regime(apart)]

    def _gives_up(self, horizon: float, needed: float) -> bool:
        """`needed` is the time in which the first ensemble settled, or 0."""
        system, is_spent = self._held.system, self._mover.work > _MOST_WORK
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

    def _trouble(self, before: Array, after: Array, resting: Array, horizon: float) -> tuple[int, str] | None:
        """A state that has not settled, and how that shows."""
        firings, active = self._rates(after) * horizon * _PATHS, np.flatnonzero(~resting)
        firings[self._held.system.fed_by(())] = 0
        if (rare := (firings > 0) & (firings < _FIRINGS)).any():
            return int(rare.argmax()), "has hardly jumped"
        if (absorbed := resting & self._has_parted).any():
            state = int(absorbed.argmax())
            raise self._held.failure(state, f"comes to rest on every path, as at {after[state, 0]:.6g}")
        if len(active) and (row := differing(before[active], after[active])) is not None:
            return active[row], "is still moving or spreading"
        if len(active) and (row := remembering(before[active], after[active])) is not None:
            return active[row], "has still not forgotten its past"
        return None

    def _apart(self, points: Array, resting: Array, horizon: float) -> int | None:
        """A state in which paths from further out do not come to agree with these."""
        held, free = self._held, self._held.free
        for side in (1, -1) if held.system.mean_field else (0,):
            if (other := self._moved_far(points, side, horizon)) is None:
                return held.moving[0]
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
                far = dispersed(self._held, points, gaps, side, self._divergences > 0, self._generator)
            try:
                return self._far.setdefault(side, self._mover.moved(far, horizon, is_new, refining=_MOST_REFINING))
            except SolveError as error:
                if error.code == LimitError.code:
                    raise
                self._divergences += 1
        return None

    def _tails(self, points: Array) -> list[Notice]:
        """Where paths only diffuse into a tail, it is still filling long after the ranks have stopped changing."""
        inner, middle, outer = np.quantile(np.abs(points.T - np.median(points, axis=1)), [0.5, 0.9, 0.99], axis=0)
        is_heavy = (inner > 0) & (middle > _HEAVY * inner) & (outer > _HEAVY * middle)
        names = [self._held.names[state] for state in self._held.moving if is_heavy[state]]
        advice = "which a simulation may not have filled. Its variance and its far quantiles may be too small."
        return [
            Notice(code="heavy_tails", message=f"The stationary law of `{name}` has heavy tails, {advice}")
            for name in names[:1]
        ]

    def _rates(self, points: Array) -> Array:
        """For each state, the mean rate of the jumps that change it."""
        system, events = self._held.system, self._held.system.rules.rated
        rates = [
            system.graph.total(
                one.rate * (1 if one.uniforms else 1 - system.graph.apply("equal", x, one.resets[state]))
                for one in events
                if one.rate is not None and state in one.resets
            )
            for state, x in enumerate(system.states)
        ]
        return finite(self._held.evaluated(rates, points)).mean(axis=1)
