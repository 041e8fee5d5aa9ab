"""The density of some of the states alone, for `method.states`. The whole law need not have one."""

from dataclasses import replace
from typing import Any

import numpy as np

from api_schemas.request import Request
from proxflow.densities.method import NO_NOISE, Density, Simulation
from proxflow.densities.optional import DeclinedError
from proxflow.densities.sources.base import Answer, NoDensity, Source, flatness
from proxflow.densities.sources.fitted import Fitted
from proxflow.densities.sources.linear import Linear
from proxflow.densities.sources.support import ATOM, shared_values
from proxflow.laws.confined import Confined
from proxflow.laws.gaussians import Mixture
from proxflow.laws.initial import ParticleStart, SampledStart
from proxflow.laws.region import Region, Side
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.planner import make_plan
from proxflow.paths.regions import region_of
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import read_scenario


def section_of(law: Mixture, error: float, source: str, simulation: Simulation) -> Density | NoDensity:
    """Returns the marginal density of Gaussians that know of no walls."""
    states = simulation.scenario.density_states
    law = law.mapped(np.eye(law.means.shape[1])[states])
    if flat := flatness(law):
        return flat
    logs = law.log_density(simulation.returned()[:, states])
    section = Confined(law, Region.open(len(states)))
    return Density(logs, error, notes={"density_source": source}, section=section)


class LinearSection(Linear):
    """The exact marginal law under a linear equation. Where several Gaussians are flat, a fit may still smooth them."""

    name = "linear"
    may_decline = True

    def density(self, output: int, best: Density | None = None) -> Answer:
        law, error = self.predicted()
        if isinstance(found := section_of(law, error, self.name, self.simulation), NoDensity) and len(law) > 1:
            raise DeclinedError(found.reason)
        return found


class FittedSection(Source):
    """The paths in those states are fitted as a cloud that stands still."""

    def density(self, output: int, best: Density | None = None) -> Density | NoDensity:
        paths = self.paths
        states = self.scenario.density_states
        weights = paths.weights * paths.tally.moving
        points = paths.points[states]
        if not (mass := float(weights.sum())):
            return NoDensity("every path has stopped")
        for state, values in zip(states, points, strict=True):
            if np.ptp(values) and (share := shared_values(values, weights / mass)) > ATOM:
                return NoDensity(f"{share:.1%} of the moving paths share a value of `{paths.system.names[state]}`")
        walls = (region_of(paths) or paths.region).of_states(states)
        cloud = self._standing(SampledStart(ParticleStart(points.T, weights / mass), True), walls)
        if not isinstance(found := Fitted(cloud, None).density(0), Density) or not found.mixture:
            return found
        section = Confined(found.mixture, region_of(cloud.paths) or cloud.paths.region, mass)
        bias = 0.0 if self.plan.bias is None or not paths.index else self.plan.bias.estimate[output]
        error = float(np.hypot(found.error or 0, bias))
        logs = section.log_density(self.simulation.returned()[:, states])
        return Density(logs, error, notes=found.notes, warnings=found.warnings, section=section)

    def _standing(self, law: SampledStart, walls: Region) -> Simulation:
        names = [f"x{index}" for index in range(len(walls.bounds))]
        boundaries = {name: _boundary(walls, state) for state, name in enumerate(names) if walls.sides[state].any()}
        model = {"type": "sde", "states": names, "drift": [0] * len(names), "diffusion": 1, "boundaries": boundaries}
        initial = {"mean": law.moments()[0], "covariance": 0}
        request = Request.model_validate({"model": model, "initial": initial, "times": [0], "seed": self.scenario.seed})
        limits = self.scenario.limits.model_copy(update={"max_result_bytes": self._room()})
        sizes: dict[str, Any] = {"particles": 1, "ensemble": len(law.draws.weights)}
        scenario = replace(read_scenario(request, limits), start=law, **sizes)
        plan = make_plan(Analysis(scenario, scenario.system, self.run))
        cloud = Ensemble(plan.stepper, plan.grid, law.draws.points.T, law.draws.weights, NO_NOISE, self.run)
        return Simulation(scenario, plan, cloud, self.run)

    def _room(self) -> int:
        """Returns the bytes for one output time's Gaussians, and for what any result holds."""
        return 8 * most_components(self.scenario) * (len(self.scenario.density_states) + 2) ** 2 + 2**17


def _boundary(walls: Region, state: int) -> dict[str, Any]:
    """Gaussians that are folded at a wall can take any shape there."""
    ends = {
        side: float(end) for side, end in zip(("lower", "upper"), walls.bounds[state], strict=True) if np.isfinite(end)
    }
    return {"type": "periodic" if walls.sides[state, 0] == Side.WRAPS else "reflecting"} | ends
