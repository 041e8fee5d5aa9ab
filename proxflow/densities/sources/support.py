"""Finds out when a law has no density: it has atoms, or lies on a line or a surface."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.sample import Sample
from proxflow.densities.method import Simulation
from proxflow.densities.sources.base import describe_flat
from proxflow.expressions.assembler import Program
from proxflow.kernels.jit import LANES
from proxflow.laws.gaussians import Frame, square_root
from proxflow.laws.initial import ParticleStart, has_given_values, outline
from proxflow.models.edges import resting_share
from proxflow.models.rules import Rules
from proxflow.models.sde import ito_correction
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.failures import PathError
from proxflow.paths.integrators import srk
from proxflow.paths.integrators.base import Integrator, Step, Update
from proxflow.paths.seeds import Stream, randomness
from proxflow.paths.stepper import Stepper

ATOM = 0.002
"""A share of the mass above this, on one value or one edge, is an atom."""
_PROBES = 4
_NUDGE = 1e-7
_THIN = 1e-4
"""A direction cannot be reached if nudges move the paths less than this along it, beside the cloud's spread."""
_FEWEST_STEPS = 512
"""The probes take so many, so that their own error stays under `_THIN`."""


class Support:
    """A numerical form of the support theorem of Stroock and Varadhan (1972), after some plain tests for atoms.

    Euler's paths stray from a curved surface that the true ones keep to, so the ensemble cannot show one.
    Instead a few paths are driven by noise that is constant over each step, which a high-order step follows
    closely. If no small change of that noise, or of the start, moves them in some direction, there is no density.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._scenario = simulation.scenario
        self._factor = -(-_FEWEST_STEPS // max(simulation.plan.grid.steps, 1))
        self._probes: Ensemble | None = None

    @cached_property
    def _coefficients(self) -> Program:
        system = self._scenario.system
        return system.program([*system.drift, *system.amplitudes])

    def objection(self, sample: Sample, frame: Frame) -> str | None:
        """Says why the ensemble's law has no density now, if it has none."""
        paths = self._simulation.paths
        system = paths.system
        size = system.dimension
        for edge, share in resting_share(self._scenario.edges, sample.points, sample.weights):
            if share > ATOM:
                return f"{share:.1%} of the paths lie on the edge of {edge.plane.describe(system.names)}"
        if frame.rank < size:
            return describe_flat(frame.rank, size)
        may_have_atoms = system.rules.alters or has_given_values((self._scenario.whole or self._scenario).start)
        for name, values in zip(system.names, sample.points, strict=True) if may_have_atoms else ():
            if (share := shared_values(values, sample.weights)) > ATOM:
                return f"{share:.1%} of the moving paths share a value of `{name}` with others"
        if system.rules.resets:
            return None
        if system.has_additive_noise and self._scenario.start.has_density:
            return None
        count = 2**20 // (size * (system.noises + 1))
        entries = self._coefficients(sample.points[:, :count], paths.values())
        weights = sample.weights[:count]
        resting = ~entries.any(axis=0)
        if not resting.all() and (share := weights @ resting / weights.sum()) > ATOM:
            return f"{share:.1%} of the paths have come to rest"
        amplitudes = frame.whiten @ np.nan_to_num(entries[size:, :16].T.reshape(-1, size, system.noises))
        reached = np.linalg.matrix_rank(amplitudes, rtol=1e-9).max()
        if self._scenario.start.has_density or reached == size or size >= LANES - 8:
            return None
        return "it lies on a curve or a surface" if self._is_confined(paths.index, frame) else None

    def _is_confined(self, stop: int, frame: Frame) -> bool:
        probes = self._probes = self._probes or self._start_probes()
        try:
            probes.advance(stop * self._factor)
        except PathError:
            return False
        bundles = probes.points.reshape(-1, _PROBES, LANES).transpose(1, 0, 2)
        responses = frame.whiten @ (bundles - bundles.mean(axis=2, keepdims=True)) / (_NUDGE * np.sqrt(LANES))
        return bool(np.linalg.svd(responses, compute_uv=False)[:, -1].max() < _THIN)

    def _start_probes(self) -> Ensemble:
        """Each block of lanes is one path and its nudged neighbours."""
        start = self._scenario.start
        generator, noise = randomness(self._scenario, Stream.SUPPORT)
        points = np.repeat(start.sample(_PROBES, generator), LANES, axis=1)
        if not isinstance(start, ParticleStart):
            roots = square_root(outline(start).covariances)
            flattest = roots[np.argmin(np.linalg.matrix_rank(roots))]
            points += _NUDGE * flattest @ generator.standard_normal(points.shape)
        system = replace(self._scenario.system, rules=Rules())
        stepper = Stepper(system, Integrator("smooth", _smooth_step), np.zeros(0))
        grid = self._simulation.plan.grid.refined(self._factor)
        return self._simulation.launch(points, noise._replace(scale=_NUDGE, shared=True), grid, stepper)


def shared_values(values: Array, weights: Array) -> float:
    """The mass on values that several paths have, up to rounding: whole numbers, an atom, or a wall that holds them."""
    order = np.argsort(values)
    order = order[weights[order] > 0]
    ordered = values[order]
    same = ordered[2:] - ordered[:-2] <= np.minimum(1e-13 * np.abs(ordered[2:]), 1e-9 * values.std())
    return float(weights[order] @ (np.convolve(same, np.ones(3)) > 0))


def _smooth_step(system: System, step: Step) -> Update:
    """Noise that is constant over a step drives the Stratonovich form of the equation."""
    pushes = system.noise_term(step.increments(system), system.states, step.t)
    corrections = ito_correction(system.diffusion, system.states)
    drift = [f - extra + push / step.h for f, extra, push in zip(system.drift, corrections, pushes, strict=True)]
    return srk.step(replace(system, drift=drift, diffusion=[[] for _ in drift]), step)
