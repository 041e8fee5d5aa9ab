"""The start of a filter: its paths, and the report that will hold its outputs."""

import numpy as np

from proxflow.densities.method import Simulation
from proxflow.paths.grid import Grid
from proxflow.paths.planning.plan import Plan
from proxflow.paths.planning.workshop import Workshop
from proxflow.requests.budget import HISTORY_INSTANTS


def first_simulation(shop: Workshop) -> Simulation:
    """Its grid spans the job, and is only for reading times from: no path takes its steps."""
    edges = np.unique(shop.breaks[[0, -1]])
    grid = Grid.of_counts(edges, np.full(len(edges) - 1, HISTORY_INSTANTS - 1))
    plan = Plan(shop.stepper(shop.usual), grid, shop.request.step or 0.0, None, shop.forcing)
    return Simulation(shop.scenario, plan, plan.launch(shop.scenario, shop.run), shop.run)
