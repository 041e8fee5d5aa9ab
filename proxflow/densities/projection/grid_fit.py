"""A quick way to the projected density in one or two states: solve on a grid, and fit the features to its values.

Grids get finer until two agree. The fit is made to the finer, and judged between its nodes, at those of the other.
"""

from functools import cached_property, partial
from itertools import product

import numpy as np

from proxflow.common.arrays import Array, golden_sequence
from proxflow.densities.comparison import draws, tolerance_of
from proxflow.densities.fit.error import LARGEST_GAP
from proxflow.densities.method import Simulation
from proxflow.densities.optional import DeclinedError
from proxflow.densities.projection.covariates import covariates_of
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Feature, Features
from proxflow.densities.projection.finite_differences import DensityGrid, fields_of
from proxflow.densities.projection.projection import MOST_BREAKS, Outcome, can_project, goal_for
from proxflow.densities.projection.reverse_paths import ErrorEstimate
from proxflow.densities.projection.step import Problem
from proxflow.densities.projection.surface import Basis, Surface
from proxflow.densities.warping import Warped
from proxflow.kernels.jit import LANES
from proxflow.paths.seeds import Stream, randomness

_PILOT_PATHS = 512
_PILOT_INSTANTS = 64
"""A pilot finds how far the law reaches and how narrow it gets."""
_MOST_PILOT_STEPS = 2**13
_NODES_PER_SPREAD = 3.0
_FEWEST_NODES = 96
"""The first grid has that many nodes to the narrowest spread of the law, and at least this many in all."""
_FINER = 1.3
"""With differences of order 8, this factor on the nodes divides the error by 8."""
_TAIL = 5
"""A grid reaches past the outermost pilot path by as far as that lies from the path of this rank."""
_WIDER = 0.6
_LEAKING = 0.1
"""That margin grows by the first share if a grid loses more mass than the second share of the goal."""
_CONVERGENCE = 2
"""The gap between two grids is at least so many times the error of the finer."""
_MOST_WORK = 2e7
"""So many nodes times steps take about as long as the shortest projection."""
_MOST_NODES = 2**14
_FAINTEST = 1e-6
"""A value under this share of the peak says nothing of its logarithm."""
_FIRST_DEGREES = 4, 10
"""The fit begins with these, in the states and in their bounded forms."""
_GROWTH_ROUNDS = 4
_MOST_FEATURES = 200
_MOST_FITTED = 2048
"""These bound the cost of the fit, which would otherwise pass that of the grids."""


def can_use_grid(simulation: Simulation) -> bool:
    """A grid would pass over what is steep enough to need steps of its own."""
    scenario, plan, _, _ = simulation
    if (
        scenario.system.dimension > 2
        or not scenario.start.has_density
        or scenario.edges
        or plan.stepper.substepping.steep_regions
    ):
        return False
    if plan.grid.steps > _MOST_PILOT_STEPS or len(plan.forcing.breaks) > MOST_BREAKS or len(plan.forcing.poles):
        return False
    return can_project(scenario)


class GridFit:
    """It keeps a coarse and a fine grid, and takes them from one output time to the next."""

    def __init__(self, simulation: Simulation, warped: Warped) -> None:
        self._simulation = simulation
        self._scenario = simulation.scenario
        self._equation = Equation(self._scenario.system, covariates_of(self._scenario, warped))
        self._fields = fields_of(self._scenario.system)
        self._tolerance = tolerance_of(self._scenario)
        self._goal = goal_for(self._tolerance)
        self._grids: list[DensityGrid] = []
        self._fineness = 1.0
        self._margin = 1.0
        self._work = 0.0

    def at(self, output: int) -> Outcome:
        """Raises DeclinedError if the goal is out of reach."""
        while (error := self._advance(output)) > self._goal / 2:
            self._margin += _WIDER * (abs(self._grids[-1].mass - 1) > _LEAKING * self._goal)
            self._grids = self._grids[-1:]
        surface, misfit = self._fit(*self._grids)
        if not error + misfit <= min(self._tolerance / 2, 2 * self._goal):
            raise DeclinedError("its error stayed too large")
        return Outcome(surface, ErrorEstimate(0.0, error + misfit), {"lattice_nodes": len(self._grids[-1].values)})

    def _advance(self, output: int) -> float:
        """Returns the error of the finer grid."""
        while len(self._grids) < 2:
            self._grids.append(self._next_grid())
        time = self._scenario.request.times[output]
        self._simulation.run.map(lambda grid: grid.advance(time), self._grids[::-1])
        if not all(0 < grid.mass < np.inf for grid in self._grids):
            raise DeclinedError("it lost its mass")
        coarse, fine = self._grids
        gap = float(np.abs(fine.values_on(coarse) - coarse.values).sum()) * coarse.cell
        return abs(fine.mass - 1) + gap / _CONVERGENCE

    def _next_grid(self) -> DensityGrid:
        self._fineness *= _FINER if self._grids else 1
        outer, inner, spreads = self._reach
        box = outer + self._margin * (outer - inner)
        counts = np.maximum((box[:, 1] - box[:, 0]) / spreads * _NODES_PER_SPREAD, _FEWEST_NODES ** (1 / len(box)))
        counts = np.ceil(counts * self._fineness)
        if not counts.prod() <= _MOST_NODES:
            raise DeclinedError("it needs too many nodes")
        grid = DensityGrid(self._scenario, self._fields, self._simulation.plan.forcing, box, counts.astype(np.int64))
        self._work += grid.work
        if not self._work <= _MOST_WORK:
            raise DeclinedError("it would take too long")
        return grid

    @cached_property
    def _reach(self) -> tuple[Array, Array, Array]:
        """It holds each state's ends over the whole job, the same less the tails, and its least conditional spread."""
        steps = self._simulation.plan.grid.steps
        generator, noise = randomness(self._scenario, Stream.GRID)
        instants = self._simulation.plan.grid.instants(_PILOT_INSTANTS)
        pilot = self._simulation.launch(self._scenario.start.sample(_PILOT_PATHS, generator), noise, instants=instants)
        stride = -(-steps // (2 * _PILOT_INSTANTS))
        ranked = []
        while pilot.index < steps:
            ranked.append(np.sort(pilot.trace(steps, _PILOT_PATHS)[::stride])[:, :, [0, _TAIL - 1, -_TAIL, -1]])
        lows = np.concatenate(ranked).min(axis=0)
        highs = np.concatenate(ranked).max(axis=0)
        precisions = np.linalg.inv([self._scenario.start.moments()[1], *pilot.history().covariance])
        outer = np.column_stack([lows[:, 0], highs[:, 3]])
        inner = np.column_stack([lows[:, 1], highs[:, 2]])
        return outer, inner, precisions.diagonal(0, 1, 2).max(axis=0) ** -0.5

    def _fit(self, other: DensityGrid, grid: DensityGrid) -> tuple[Surface, float]:
        """Returns the series, and its mean error on the nodes of the `other`."""
        equation = self._equation
        values = grid.values
        nodes = np.flatnonzero(values > _FAINTEST * values.max())
        nodes = nodes[np.argsort(golden_sequence(len(nodes)))[:_MOST_FITTED]]
        points = _in_blocks(grid.points[:, nodes])
        weights = _in_blocks(np.sqrt(values[nodes] / values.max()))
        weights[len(nodes) :] = 0
        features = Features(_polynomials(len(points)), len(equation.covariates), equation.pairs)
        basis = Basis.on(equation, grid.time, draws(self._simulation.paths, _PILOT_PATHS).T, features)
        problem = Problem.of_values(basis, points, weights, _in_blocks(np.log(values[nodes])), self._simulation.run)
        fit = problem.fit()
        gap = partial(_gap, other.points, grid.values_on(other))
        for _ in range(_GROWTH_ROUNDS):
            if gap(fit.surface) < self._goal / 2:
                break
            fit = problem.grown(fit, min(_MOST_FEATURES, len(nodes) // 2))
        return fit.surface, gap(fit.surface)


def _polynomials(size: int) -> list[Feature]:
    """Returns those in the states, with the constant first, and then in their bounded forms."""
    found = (
        tuple((2 * state + is_bounded, power) for state, power in enumerate(powers) if power)
        for is_bounded, degree in enumerate(_FIRST_DEGREES)
        for powers in product(range(degree + 1), repeat=size)
        if sum(powers) <= degree
    )
    return list(dict.fromkeys(found))


def _gap(points: Array, values: Array, surface: Surface) -> float:
    """The mean distance between their logarithms, on evenly spread points. Values under zero are all error."""
    gaps = np.abs(surface.value(_in_blocks(points))[: len(values)] - np.log(values))
    return float(np.abs(values) @ np.where(values > 0, np.fmin(gaps, LARGEST_GAP), 1) / values.sum())


def _in_blocks(columns: Array) -> Array:
    count = columns.shape[-1]
    return columns.take(np.arange(-(-count // LANES) * LANES), axis=-1, mode="wrap")
