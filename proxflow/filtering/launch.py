"""The start of a filter: its paths, and the report that will hold its outputs."""

import numpy as np

from proxflow.densities.method import Simulation
from proxflow.paths.grid import Grid
from proxflow.paths.planning.analysis import Analysis
from proxflow.paths.planning.plan import Plan
from proxflow.requests.budget import HISTORY_INSTANTS


def first_simulation(analysis: Analysis) -> Simulation:
    """Its grid spans the job, and is only for reading times from: no path takes its steps."""
    edges = np.unique(analysis.breaks[[0, -1]])
    grid = Grid.of_counts(edges, np.full(len(edges) - 1, HISTORY_INSTANTS - 1))
    plan = Plan(analysis.stepper(analysis.usual), grid, analysis.request.step or 0.0, None, analysis.forcing)
    return Simulation(analysis.scenario, plan, plan.launch(analysis.scenario, analysis.run), analysis.run)
