"""What the pilots chose, as plain data that serves other parameter values, other starts and other processes."""

from dataclasses import dataclass, fields, replace

import numpy as np

from api_schemas.result import Notice
from proxflow.paths.grid import Grid
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.bias import BiasFigures
from proxflow.paths.planning.plan import Plan


@dataclass(frozen=True)
class Scheme:
    """A `Plan` without its tapes."""

    integrator: str
    adaptive: bool
    """Whether paths may divide the steps by themselves."""
    grid: Grid
    step: float
    bias: BiasFigures | None
    warnings: list[Notice]
    collapsed_times: list[float]
    stiffness: float
    """The equation's fastest rate over the pilot's paths, for which this grid was found fine."""

    @classmethod
    def of(cls, plan: Plan, stiffness: float) -> "Scheme":
        figures = plan.bias and BiasFigures(*(getattr(plan.bias, one.name) for one in fields(BiasFigures)))
        adaptive = plan.stepper.substepping.steep_regions is not None
        name = plan.stepper.integrator.name
        return cls(name, adaptive, plan.grid, plan.step, figures, plan.warnings, plan.collapsed_times, stiffness)

    def refined(self, factor: float) -> "Scheme":
        """For an equation that is so many times as stiff."""
        grid = self.grid.refined(factor)
        return replace(self, grid=grid, step=self.step / factor, stiffness=self.stiffness * factor)

    def suits(self, analysis: Analysis) -> bool:
        """Not if its integrator needs a structure that these parameter values do not have."""
        return INTEGRATORS[self.integrator].objection(analysis.system) is None

    def plan(self, analysis: Analysis, start: float, end: float) -> Plan:
        """Its steps between two times. They end on the analysis's own breaks, which parameters may have moved."""
        stepper = analysis.stepper(self.integrator, self.adaptive)
        old = self.grid
        if end == start:
            return Plan(
                stepper, Grid.at(end), self.step, self.bias, analysis.forcing, self.warnings, self.collapsed_times
            )
        edges = analysis.breaks_within(start, end)
        step = np.asarray(min(self.step, analysis.longest))
        if not analysis.request.step and old.edges[0] <= start < end <= old.edges[-1]:
            edges = np.union1d(edges, old.edges[(old.edges > start) & (old.edges < end)])
            step = old.sizes[old.edges.searchsorted(edges[:-1], "right") - 1]
        grid = replace(analysis.grid_of(analysis.request.step or step, edges=edges), fineness=old.fineness)
        return Plan(stepper, grid, self.step, self.bias, analysis.forcing, self.warnings, self.collapsed_times)
