"""A quick check that a step still suits the places to which the paths have gone."""

from functools import partial

import numpy as np

from proxflow.common.arrays import Array, finite, golden_sequence
from proxflow.errors import SolveError
from proxflow.expressions.assembler import Table
from proxflow.models.edges import rooted_states
from proxflow.models.system import System
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.local.step_size import drift_rate, noise_rate
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.scheme import Scheme
from proxflow.requests.budget import check_work, most_steps

SAMPLED = 64
"""Paths that are looked at, at each end of an interval."""
_LEEWAY = 2.0
"""How many times as stiff as at its pilot an equation may be. The pilot aims well under the tolerance."""


class Stiffness:
    """Measures the equation's fastest rate on a few paths."""

    def __init__(self, analysis: Analysis) -> None:
        system = analysis.system
        rooted = frozenset(rooted_states(analysis.scenario.edges))
        self.rates = system.once(("rates", rooted), partial(_fastest_rate, system, rooted))
        self._analysis = analysis
        self._size = system.dimension
        self.shares = golden_sequence(2 * SAMPLED, 0.5)
        """Of the interval, at which each path's rate is read."""

    def between(self, before: Array, after: Array, start: float, end: float) -> float:
        """The root mean square of the fastest rate, over some paths at both ends and over the times between."""
        points = np.concatenate([before[: self._size, :SAMPLED], after[: self._size, :SAMPLED]], axis=1)
        times = start + (end - start) * self.shares[None, : points.shape[1]]
        rows = [points, times, times]
        if (system := self._analysis.system).mean_field:
            field = system.values(start, points, np.full(points.shape[1], 1 / points.shape[1]))[2:]
            rows.append(np.tile(field[:, None], points.shape[1]))
        rates = finite(self.rates(np.concatenate(rows))[0])
        return float(np.sqrt(rates @ rates / len(rates)))

    def at_start(self) -> float:
        """Over draws from the initial law, and the whole span."""
        points = self._analysis.points(2 * SAMPLED)
        return self.between(points, points[:, SAMPLED:], *self._analysis.breaks[[0, -1]])


def _fastest_rate(system: System, rooted: frozenset[int]) -> Table:
    """Without the noise of the `rooted` states, which is infinitely steep at their edge."""
    states = range(system.dimension)
    rates = [drift_rate(system, state, stiff=False) for state in states]
    rates += [noise_rate(system, state) for state in states if state not in rooted]
    fastest = system.graph.greatest(0, *map(system.graph.finite, rates))
    return Table([*system.states[: system.dimension], *system.uniform], [fastest])


def check_span(analysis: Analysis) -> None:
    """Fails at once for a time that looks like a Unix time with its `start_time` forgotten, if that cannot be run.

    Exact steps can take any span, and so can an implicit one with no noise, if a round time shows that it is meant.
    """
    request = analysis.request
    system = analysis.system
    first = analysis.times[0]
    is_stamp = any(low <= first <= 4.2 * low for low in (1e9, 1e12)) and first > 0.9 * analysis.times[-1]
    if request.start_time or not is_stamp or INTEGRATORS["exponential"].objection(system) is None:
        return
    if not system.is_random and first == float(f"{first:.2g}"):
        return
    if (scales := Stiffness(analysis).at_start() * analysis.span) > most_steps(analysis.scenario):
        raise SolveError(
            f"The job spans {analysis.span:.10g} from `start_time`, which is 0. That is {scales:.2g} of the equation's "
            "own time scales, and too many to take. If the times are Unix times, set `start_time`.",
            "step_not_found",
        )


def reused_plan(analysis: Analysis, scheme: Scheme) -> Plan | None:
    """A forecast's scheme for other values or another start, finer if they are stiffer. None if it cannot serve."""
    if not scheme.suits(analysis):
        return None
    if not analysis.request.step:
        scheme = scheme.refined(needed_refinement(scheme, Stiffness(analysis).at_start()))
    plan = scheme.plan(analysis, *analysis.breaks[[0, -1]])
    check_work(analysis.scenario, plan.grid.steps)
    return plan


def most_stiffness(scheme: Scheme) -> float:
    """Past which its steps must shrink."""
    integrator = INTEGRATORS[scheme.integrator]
    if scheme.adaptive or integrator.exact_noise or not scheme.step:
        return np.inf
    return float(_LEEWAY * max(scheme.stiffness, integrator.resolution / scheme.step))


def needed_refinement(scheme: Scheme, stiffness: float) -> float:
    """By what factor a scheme's steps must shrink for this stiffness, or 1."""
    most = most_stiffness(scheme)
    return _LEEWAY * stiffness / most if stiffness > most else 1.0
