"""The flow of a scenario's drift up to each output time, and how well it can be run backward."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Simulation
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import Node
from proxflow.laws.flow import Flow
from proxflow.laws.function import PulledBack, stated
from proxflow.laws.gaussians import Mixture
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import GaussianStart
from proxflow.models.formulas import formula_of, has_formula
from proxflow.models.system import System
from proxflow.paths.seeds import Stream, randomness
from proxflow.requests.scenario import Scenario

CHECKS = 8
"""The most output times at which a flow is checked. Each check serves for the times before it too."""
_PROBES = 32
_MOST_STEPS = 2048
_SLACK = 1e-8
"""A step may have this error, beside a state's spread."""
_ROOM = 4
"""A point may take so many times the steps of the slowest probe."""


class RoundTrip(NamedTuple):
    """A flow that has taken some points there and back."""

    flow: Flow
    error: float
    """The mean change of the log density after the trip."""


def has_flow(scenario: Scenario) -> bool:
    system = scenario.system
    return not system.rules.alters and system.mean_field is None and has_formula([*system.drift, divergence(system)])


def divergence(system: System) -> Node:
    return system.graph.total(row[i] for i, row in enumerate(system.jacobian))


class Flows:
    """It makes the `Flow` to each output time, and checks a few of them."""

    def __init__(self, simulation: Simulation) -> None:
        self._scenario = simulation.scenario
        self._forcing = simulation.plan.forcing
        system = simulation.scenario.system
        inputs = [*system.states, *system.uniform]
        outputs = [*system.drift, divergence(system)]
        self._formula = formula_of(inputs, outputs)
        self.rates = Table(inputs, outputs)
        self._times = self._scenario.request.times
        self._trips: dict[int, RoundTrip | None] = {}
        self.generator = randomness(self._scenario, Stream.THIN)[0]

    def check_after(self, output: int) -> int:
        """Returns the output whose check serves for this one."""
        stride = -(-len(self._times) // CHECKS)
        return output + (len(self._times) - 1 - output) % stride

    def checks_from(self, output: int) -> list[int]:
        return sorted({self.check_after(one) for one in range(output, len(self._times))})

    def unchecked(self, output: int, spreads: Array) -> Flow:
        start = self._scenario.request.start_time
        end = self._times[output]
        longest = self._forcing.longest_step(start, end) * 4 if end > start else 1.0
        return Flow(self._formula, start, end, self._forcing.breaks, longest, _SLACK * spreads, _MOST_STEPS)

    def round_trip(self, output: int, law: GaussianStart | IndependentStart) -> RoundTrip | None:
        """Checks it on draws from a start. Returns None if the flow takes too many steps, or cannot be run backward."""
        if (checked := self.check_after(output)) not in self._trips:
            self._trips[checked] = self._try(checked, law)
        found = self._trips[checked]
        return found and RoundTrip(replace(found.flow, end=self._times[output]), found.error)

    def _try(self, output: int, law: GaussianStart | IndependentStart) -> RoundTrip | None:
        starts = law.sample(_PROBES, self.generator)
        flow = self.unchecked(output, starts.std(axis=1))
        rows, _ = flow.follow(starts, flow.start, flow.end, self.rates)
        if not np.isfinite(rows).all():
            return None
        # Where the cloud has shrunk, the way back magnifies an error by as much.
        if (2 * (slack := _SLACK * rows[:-1].std(axis=1)) < flow.slack).any():
            flow = replace(flow, slack=np.minimum(flow.slack, slack))
            rows, _ = flow.follow(starts, flow.start, flow.end, self.rates)
        back, steps = flow.follow(rows[:-1], flow.end, flow.start, self.rates)
        if not np.isfinite(back).all():
            return None
        error = np.abs(law.log_density(back[:-1].T) - law.log_density(starts.T) + rows[-1] + back[-1]).mean()
        return RoundTrip(replace(flow, most_steps=_ROOM * int(steps.max()) + 32), float(error))


def pulled_back(law: GaussianStart | IndependentStart, flow: Flow) -> PulledBack:
    base: Mixture | str = law.law if isinstance(law, GaussianStart) else stated(law)
    return PulledBack(base, flow)
