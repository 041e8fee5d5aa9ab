"""A quick way to the projected density in one or two states: solve on a lattice, and fit the features to its values.

Lattices get finer until two agree. The fit is made to the finer, and judged between its nodes, at those of the other.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import product

import numpy as np

from proxflow.common.arrays import Array, golden_sequence
from proxflow.densities.comparison import draws
from proxflow.densities.fit.error import LARGEST_GAP
from proxflow.densities.method import Simulation
from proxflow.densities.optional import AbandonedError
from proxflow.densities.projection.atoms import atoms_of
from proxflow.densities.projection.audit import Verdict
from proxflow.densities.projection.equation import Equation
from proxflow.densities.projection.features import Feature, Features
from proxflow.densities.projection.lattice import Lattice, fields_of
from proxflow.densities.projection.march import HIGHEST_DEGREE
from proxflow.densities.projection.projection import MOST_BREAKS, Outcome, can_project, goal_for
from proxflow.densities.projection.step import Problem
from proxflow.densities.projection.surface import Basis, Surface
from proxflow.densities.warping import Warped
from proxflow.expressions.assembler import Program
from proxflow.kernels.jit import LANES
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.seeds import Stream, randomness

_SCOUTS, _MOST_SCOUTED_STEPS, _WIDTHS = 512, 2**13, 64
"""Paths that find how far the law reaches, and the instants at which they find how narrow it gets."""
_NODES_PER_SPREAD, _FEWEST_NODES, _FINER = 3.0, 96, 1.3
_TAIL, _WIDER, _LEAKING = 5, 0.6, 0.1
"""A lattice reaches past the outermost scout by as far as that lies from the fifth. It gets wider by the second share
of that if it loses the third share of the goal."""
_CONVERGENCE = 2
"""The gap between two lattices is at least so many times the error of the finer."""
_MOST_WORK, _MOST_NODES = 2e7, 2**14
"""The first is in nodes times steps, and takes about as long as the shortest march."""
_FAINTEST = 1e-6
"""Of the peak, under which a value says nothing of its logarithm."""
_FIRST_DEGREES, _ROUNDS, _MOST_FEATURES, _MOST_FITTED = (4, 10), 4, 200, 2048


def can_table(simulation: Simulation) -> bool:
    """A lattice would pass over what is steep enough to need steps of its own."""
    scenario, plan = simulation.scenario, simulation.plan
    if scenario.system.dimension > 2 or not scenario.start.has_density or scenario.edges or plan.stepper.care.hazards:
        return False
    forcing = plan.forcing
    return (
        plan.grid.steps <= _MOST_SCOUTED_STEPS
        and len(forcing.breaks) <= MOST_BREAKS
        and not len(forcing.poles)
        and can_project(scenario)
    )


class Tabled:
    def __init__(self, simulation: Simulation, warped: Warped, tolerance: float) -> None:
        self._simulation, self._scenario, self._warped = simulation, simulation.scenario, warped
        self._goal, self._allowed = goal_for(tolerance), min(tolerance / 2, 2 * goal_for(tolerance))
        self._lattices, self._fineness, self._margin, self._work = list[Lattice](), 1.0, 1.0, 0.0
        self._finish: Callable[[], object] = lambda: None

    def at(self, output: int) -> Outcome:
        """Raises AbandonedError if the goal is out of reach."""
        while (error := self._advance(output)) > self._goal / 2:
            self._margin += _WIDER * (abs(self._lattices[-1].mass - 1) > _LEAKING * self._goal)
            self._lattices = self._lattices[-1:]
        surface, misfit = self._fit(*self._lattices)
        if not error + misfit <= self._allowed:
            raise AbandonedError("its error stayed too large")
        return Outcome(surface, Verdict(0.0, error + misfit), {"lattice_nodes": len(self._lattices[-1].values)})

    def begin(self, output: int) -> None:
        """Lets idle threads take two lattices there."""
        self._finish()
        while len(self._lattices) < 2:
            self._lattices.append(self._next_lattice())
        time = self._scenario.request.times[output]
        self._finish = self._simulation.run.begin(lambda lattice: lattice.advance(time), self._lattices[::-1])

    def _advance(self, output: int) -> float:
        """Returns the error of the finer lattice."""
        self.begin(output)
        self._finish()
        if not all(0 < lattice.mass < np.inf for lattice in self._lattices):
            raise AbandonedError("it lost its mass")
        coarse, fine = self._lattices
        return (
            abs(fine.mass - 1)
            + float(np.abs(fine.values_on(coarse) - coarse.values).sum()) * coarse.cell / _CONVERGENCE
        )

    def _next_lattice(self) -> Lattice:
        self._fineness *= _FINER if self._lattices else 1
        outer, inner, spreads = self._reach
        box = outer + self._margin * (outer - inner)
        counts = np.maximum((box[:, 1] - box[:, 0]) / spreads * _NODES_PER_SPREAD, _FEWEST_NODES ** (1 / len(box)))
        counts = np.ceil(counts * self._fineness)
        if not counts.prod() <= _MOST_NODES:
            raise AbandonedError("it needs too many nodes")
        lattice = Lattice(self._scenario, self._fields, self._simulation.plan.forcing, box, counts.astype(np.int64))
        self._work += lattice.work
        if not self._work <= _MOST_WORK:
            raise AbandonedError("it would take too long")
        return lattice

    @cached_property
    def _fields(self) -> Program:
        return fields_of(self._scenario.system)

    @cached_property
    def _equation(self) -> Equation:
        return Equation(self._scenario.system, atoms_of(self._scenario, self._warped))

    @cached_property
    def _reach(self) -> tuple[Array, Array, Array]:
        """For each state, over the whole job: its ends, the same less the tails, and its least conditional spread."""
        (_, plan, _, run), (generator, noise) = self._simulation, randomness(self._scenario, Stream.LATTICE)
        points, grid = self._scenario.start.sample(_SCOUTS, generator), plan.grid
        scouts = Ensemble(plan.stepper, grid, points, np.full(_SCOUTS, 1 / _SCOUTS), noise, run, grid.instants(_WIDTHS))
        ranked = []
        while scouts.index < grid.steps:
            trace = scouts.trace(grid.steps, _SCOUTS)
            ranked.append(np.sort(trace[:: -(-grid.steps // (2 * _WIDTHS))])[:, :, [0, _TAIL - 1, -_TAIL, -1]])
        lows, highs = np.concatenate(ranked).min(axis=0), np.concatenate(ranked).max(axis=0)
        precisions = np.linalg.inv([self._scenario.start.moments()[1], *scouts.history().covariance])
        outer, inner = np.column_stack([lows[:, 0], highs[:, 3]]), np.column_stack([lows[:, 1], highs[:, 2]])
        return outer, inner, precisions.diagonal(0, 1, 2).max(axis=0) ** -0.5

    def _fit(self, other: Lattice, lattice: Lattice) -> tuple[Surface, float]:
        """With its mean error on the nodes of the `other`."""
        equation, values, run = self._equation, lattice.values, self._simulation.run
        nodes = np.flatnonzero(values > _FAINTEST * values.max())
        nodes = nodes[np.argsort(golden_sequence(len(nodes)))[:_MOST_FITTED]]
        points, weights = _in_blocks(lattice.points[:, nodes]), _in_blocks(np.sqrt(values[nodes] / values.max()))
        weights[len(nodes) :], still = 0, np.zeros_like(points)
        features = Features(_polynomials(len(points)), len(equation.atoms), equation.pairs)
        basis = Basis.on(equation, lattice.time, draws(self._simulation.paths, _SCOUTS).T, features)
        problem = Problem(basis, points, weights, _in_blocks(np.log(values[nodes])), 0.0, still, still, run)
        fit, gap = problem.fit(), partial(_gap, other.points, lattice.values_on(other))
        for _ in range(_ROUNDS):
            if gap(fit.surface) < self._goal / 2:
                break
            fit = problem.grown(fit, min(_MOST_FEATURES, len(nodes) // 2), HIGHEST_DEGREE)
        return fit.surface, gap(fit.surface)


def _polynomials(size: int) -> list[Feature]:
    """In the states, with the constant first, and then in their bounded twins."""
    found = (
        tuple((2 * state + twin, power) for state, power in enumerate(powers) if power)
        for twin, degree in enumerate(_FIRST_DEGREES)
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
