"""A simulation in the logarithms or log odds of the states that have edges, where its law is nearer to Gaussian."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from proxflow.densities.method import NO_NOISE, Simulation
from proxflow.laws.charts import inside_only
from proxflow.laws.initial import GaussianStart, ParticleStart, Start, WarpedStart
from proxflow.models.edges import rooted_states
from proxflow.models.rules import Rules
from proxflow.models.system import System
from proxflow.models.warped import warp_of, warped
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.integrators import euler
from proxflow.paths.stepper import Stepper

_MOST_OUTSIDE = 2e-4
"""This share of the paths may lie beyond an edge, as the tail of a Gaussian start does."""
_JUDGED_PATHS = 4096
_LEAST_GAIN = 0.01
"""The warp must raise the mean log likelihood of a Gaussian by this much."""


class Warped:
    """A view of a simulation. It is the plain one if no single state has an edge, or rules or a mean field act."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        scenario = simulation.scenario
        plain = scenario.system.rules.alters or scenario.system.rules.supports or scenario.system.mean_field
        self.warp = warp_of([] if plain else scenario.edges, scenario.start.moments()[0])

    @cached_property
    def system(self) -> System:
        return warped(self._simulation.scenario.system, self.warp)

    @cached_property
    def start(self) -> Start:
        start = self._simulation.scenario.start
        warp = self.warp
        if not warp.states:
            return start
        if isinstance(start, ParticleStart):
            return ParticleStart(warp.inward(start.points.T).T, start.weights)
        if isinstance(start, GaussianStart) and not start.law.covariances[:, warp.states].any():
            return GaussianStart(replace(start.law, means=warp.inward(start.law.means.T).T))
        return WarpedStart(start, warp)

    @cached_property
    def simulation(self) -> Simulation:
        """Its paths never move. They stand where the real ones did at the last `look`."""
        scenario, plan, real, run = self._simulation
        system = replace(self.system, rules=Rules())
        stepper = Stepper(system, replace(plan.stepper.integrator, step=euler.step), np.zeros(0))
        paths = Ensemble(stepper, plan.grid, real.points, real.weights, NO_NOISE, run)
        # The warped equation is stiff beside an edge that can be reached, so the start cannot be propagated from there.
        start = WarpedStart(scenario.start, self.warp) if rooted_states(scenario.edges) else self.start
        return Simulation(replace(scenario, system=system, start=start), plan, paths, run)

    def look(self) -> Ensemble:
        paths = self.simulation.paths
        paths.points[:] = inside_only(self.warp.inward(self._simulation.paths.points))
        paths.index = self._simulation.paths.index
        return paths

    def holds(self) -> bool:
        """Whether the paths lie within its ends. A stray from the tail of a Gaussian start may not, unless returned."""
        scenario, _, paths, _ = self._simulation
        outside = ~np.isfinite(self.warp.inward(paths.points)).all(axis=0)
        return bool(paths.weights @ outside <= _MOST_OUTSIDE) and not np.any(
            np.flatnonzero(outside) < scenario.particles
        )

    def is_more_gaussian(self) -> bool:
        """Whether Gaussians in these coordinates are likelier than in the plain ones, state by state."""
        if not self.warp.states or not self.holds():
            return False
        paths = self._simulation.paths
        pulled, logs = self.warp.pull(paths.points[:, :_JUDGED_PATHS])
        kept = np.isfinite(logs)
        plain = paths.points[self.warp.states, :_JUDGED_PATHS][:, kept].std(axis=1)
        narrowing = np.log(plain / pulled[self.warp.states][:, kept].std(axis=1)).sum()
        return bool(narrowing + logs[kept].mean() > _LEAST_GAIN)
