"""What follows from a scenario before any path moves: the times that steps must end on, its steppers and pilots."""

from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels.jit import LANES
from proxflow.kernels.machine import Noise
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing
from proxflow.paths.grid import Grid
from proxflow.paths.integrators import INTEGRATORS
from proxflow.paths.integrators.exact_levels import LinearSde
from proxflow.paths.local.steep_regions import (
    SteepRegions,
    find_steep_regions,
    has_steepening_noise,
    may_have_steep_regions,
)
from proxflow.paths.local.substep import Substepping
from proxflow.paths.planning.bias import BiasMonitor
from proxflow.paths.planning.pilot import Pilot
from proxflow.paths.seeds import Stream, randomness
from proxflow.paths.stepper import Stepper
from proxflow.requests.budget import FEWEST_AUTOMATIC_STEPS
from proxflow.requests.scenario import Scenario

_PATHS = 512
"""The most paths of a first pilot."""
_PATHS_ON_A_GIVEN_STEP = 256
"""The same where the step is given, and so only checked."""
_FIRST_SHARE = 1 / 8
"""A first pilot's share of the ensemble. A trial takes three times the steps of its grid."""
_LARGEST_SHARE = 1 / 4
"""The largest pilot's share."""
_MOST_PATHS = 2**16
"""They resolve the tolerance, and one worker runs them however many wait for the job's parts."""
_CHEAP_WORK = 1e8
"""Instructions that take some milliseconds, which a pilot may spend however small the ensemble is."""
_PILOT_ROUNDS = 128
"""Substeps for each step of the grid, past which a finer grid or another integrator must be better."""
_EARLY_SHARE = 1 / 8
"""Of the fewest steps. An early output gets enough for its law to take shape, even where its moments need fewer."""
_SECOND_ORDER_SAVING = 4
"""With `second_order`, the first grid has so many times fewer steps."""
_STEPS_TO_A_POLE = 8
"""In each halving of the time to a pole."""
_MANY_BREAKS = 1024
"""With more, as from the rows of an input, they set the steps, and a finer grid divides each."""
_FINE_STEPS = 200
"""With a given step that takes fewer to the first output, a crossing's time is drawn and not interpolated."""


class Analysis:
    """Holds the breaks in time, and builds steppers, grids and pilots for one scenario as they are asked for."""

    def __init__(
        self, scenario: Scenario, system: System, run: Run, second_order: bool = False, share: float = 1
    ) -> None:
        """With `second_order`, Euler's step is left out, and the search begins on a coarser grid.

        A scenario that is only a `share` of the usual span begins with that share of the steps.
        """
        self.scenario = scenario
        self.request = scenario.request
        self.run = run
        self.second_order = second_order
        self._fewest = share * FEWEST_AUTOMATIC_STEPS / (_SECOND_ORDER_SAVING if second_order else 1)
        start = self.request.start_time
        self.times = np.array(self.request.times)
        self.span = self.times[-1] - start
        self.forcing = Forcing(system, start, self.times[-1])
        self.system = self.forcing.guarded()
        self.longest = self.forcing.longest_step(start, self.times[-1])
        timed = system.rules.times
        if system.rules.levels and not self.request.step and INTEGRATORS["exponential"].objection(system) is None:
            timed = np.r_[timed, start + LinearSde(system).early_times()]
        timed = timed[(timed > start) & (timed < self.times[-1])]
        self.breaks = np.unique(np.concatenate(([start], self.times, self.forcing.breaks, timed)))
        self.usual = self.request.integrator or ("euler" if system.noises else "rk4")
        self.plain = self.request.method.type == "stepwise"
        """The paper's recursion is stated for plain steps, which all paths share."""
        self._steppers: dict[tuple[str, bool], Stepper] = {}
        self._drawn = np.empty((0, 0))
        self._noise = Noise(np.uint64(0))

    def stepper(self, name: str, adaptive: bool = False) -> Stepper:
        """Paths take adaptive substeps if the equation has steep regions, or if asked to."""
        adaptive = not self.plain and self.span > 0 and (adaptive or self.has_steep_regions)
        if (name, adaptive) not in self._steppers:
            self._steppers[name, adaptive] = self._build(name, self.substepping(adaptive))
        return self._steppers[name, adaptive]

    def _build(self, name: str, substepping: Substepping) -> Stepper:
        """One that depends on no start and no span serves all the analyses of a filter's system."""
        if name == "tamed" or substepping.edges or substepping.steep_regions or substepping.narrow_features:
            return Stepper(
                self.system, INTEGRATORS[name], self._scales() if name == "tamed" else np.zeros(0), substepping
            )
        return self.system.once(
            (name, substepping.coarse), lambda: Stepper(self.system, INTEGRATORS[name], np.zeros(0), substepping)
        )

    def substepping(self, adaptive: bool) -> Substepping:
        if self.plain or not self.span:
            return Substepping()
        coarse = (self.request.step or 0) * _FINE_STEPS > self.times[self.times > self.breaks[0]][0] - self.breaks[0]
        return Substepping(
            self.scenario.edges, self._steep_regions if adaptive else None, coarse, self.scenario.narrow_features
        )

    def pilot(self, stepper: Stepper, paths: int | None = None) -> Pilot:
        surfaces = (
            stepper.substepping.steep_regions.surfaces
            if stepper.substepping.steep_regions and self.system.noises
            else ()
        )
        rounds = _PILOT_ROUNDS + max((surface.parts for surface in surfaces), default=0)
        points = self.points(paths or self._first_paths(stepper))  # The noise comes with them.
        return Pilot(stepper, points, self._noise, self._monitor, self.run, rounds)

    def points(self, count: int) -> Array:
        """Draws from the initial law. Fewer are the first of any that were drawn already."""
        if count > self._drawn.shape[1]:
            generator, self._noise = randomness(self.scenario, Stream.PILOT)
            self._drawn = self.scenario.start.sample(count, generator)
        return self._drawn[:, :count]

    def most_paths(self, work: float) -> int:
        """For a pilot on a grid that takes each path so many instructions, if it is to cost less than the run."""
        share = min(_LARGEST_SHARE * self.scenario.ensemble, _MOST_PATHS)
        return int(max(share, min(_CHEAP_WORK / work, 4 * _PATHS))) // LANES * LANES

    def even_grid(self, factor: float) -> Grid:
        """The first that the automatic step tries, made finer by a factor."""
        if factor != 1 and len(self.breaks) > _MANY_BREAKS:
            return self.even_grid(1).refined(factor)
        fewest = self._fewest
        elapsed = self.times[np.searchsorted(self.times, self.breaks[1:])] - self.breaks[0]
        step = self.span / np.ceil(factor * max(fewest, self.span / self.longest) - 1e-9)
        return self.grid_of(np.minimum(step, elapsed / (_EARLY_SHARE * fewest * factor)), factor)

    def grid_of(self, step: Array | float, factor: float = 1.0, edges: Array | None = None) -> Grid:
        """With steps up to `step`, which shrink at poles and transients. `edges` are the breaks by default."""
        edges = self.breaks if edges is None else edges
        return Grid.of_step(edges, np.minimum(step, self.forcing.time_scales(edges) / (_STEPS_TO_A_POLE * factor)))

    def breaks_within(self, start: float, end: float) -> Array:
        """Two times, with the breaks between them."""
        inner = self.breaks[self.breaks.searchsorted(start, "right") : self.breaks.searchsorted(end)]
        return np.concatenate(([start], inner, [end]))

    def coefficients(self, points: Array) -> Array:
        """The drift and the diffusion's varying entries, just after the start."""
        return self.system.coefficients(points, self._first_values(points))

    @cached_property
    def has_steep_regions(self) -> bool:
        if self.system.has_linear_equation or not may_have_steep_regions(self.scenario.system, self.scenario.edges):
            return False
        return bool(self._steep_regions.surfaces) or has_steepening_noise(self.scenario.probe)

    @cached_property
    def _steep_regions(self) -> SteepRegions:
        return find_steep_regions(self.scenario.probe, self.scenario.edges, self.span / FEWEST_AUTOMATIC_STEPS)

    @cached_property
    def _monitor(self) -> BiasMonitor:
        # A step that was given is judged only by what will be returned.
        return BiasMonitor(self.scenario, shape=self.request.step is None or self.request.method.type == "mixture")

    def _first_paths(self, stepper: Stepper) -> int:
        usual = _PATHS_ON_A_GIVEN_STEP if self.request.step else _PATHS
        affordable = max(_FIRST_SHARE * self.scenario.ensemble, _CHEAP_WORK / (stepper.cost * FEWEST_AUTOMATIC_STEPS))
        return int(np.clip(affordable, LANES, usual)) // LANES * LANES if self.system.is_random else LANES

    def _first_values(self, points: Array) -> Array:
        just_after = self.request.start_time + 1e-9 * (self.breaks[1] - self.breaks[0] if self.span else 0)
        return self.system.values(just_after, points, np.full(points.shape[1], 1 / points.shape[1]))

    def _scales(self) -> Array:
        """A small size for each state in its own units, from its noise and its start, or else its drift."""
        size = self.system.dimension
        points = self.points(_PATHS)
        amplitudes = self.system.program(self.system.amplitudes)(points, self._first_values(points))
        reach = (amplitudes**2).mean(axis=1).reshape(len(self.system.states), -1).sum(axis=1)[:size] * self.span
        scales = np.sqrt((points**2).mean(axis=1) / 400 + reach)
        return np.where(scales > 0, scales, np.abs(self.coefficients(points)[:size]).mean(axis=1) * self.span)
