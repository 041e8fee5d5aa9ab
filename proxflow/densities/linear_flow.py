"""Carries the initial law itself through a linear equation, or through one linearised about a path."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.densities.method import Simulation
from proxflow.errors import DivergedError
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import substitute
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.transitions import transitions

_TOLERANCE = 1e-5
_MOST_WORK = 2**22
"""Of pieces times matrix entries, for one stretch of time."""
_BATCH, _KEPT_STEPS = 2**18, 32
_MANY_PIECES = 2**16
"""From which on a check halves the pieces, and does not quarter them."""
Reference = Callable[[Array], Array]
"""From n times to the d×n points about which to linearise."""


class Affine(NamedTuple):
    """x ↦ flow·x + shift + noise of covariance `added`. The parts may be stacks."""

    flow: Array
    shift: Array
    added: Array

    def then(self, later: "Affine") -> "Affine":
        flow = later.flow
        added = flow @ self.added @ np.swapaxes(flow, -1, -2) + later.added
        return Affine(flow @ self.flow, flow @ self.shift + later.shift, added)

    def pick(self, index: int | slice) -> "Affine":
        return Affine(self.flow[index], self.shift[index], self.added[index])

    def joined(self) -> "Affine":
        """A stack, one after another. Pairs are joined at once, so the work is NumPy's."""
        stack, tail = self, []
        while (count := len(stack.flow)) > 1:
            tail += [stack.pick(-1)] * (count % 2)
            stack = stack.pick(slice(0, count - 1, 2)).then(stack.pick(slice(1, count, 2)))
        return reduce(Affine.then, tail[::-1], stack.pick(0))


class LinearFlow:
    """Freezes the coefficients on short pieces, each of which is solved exactly, and refines until it settles.

    With a mean field, the ensemble's mean is d more states that have no noise.
    """

    def __init__(self, simulation: Simulation, reference: Reference | None = None) -> None:
        scenario, self._forcing, self._run = simulation.scenario, simulation.plan.forcing, simulation.run
        system, (mean, covariance) = simulation.paths.system, scenario.start.moments()
        self._size, self._reference = system.dimension, reference
        self._start = Mixture.single(mean, covariance)
        self.time, self.error = scenario.request.start_time, 0.0
        states, drift = system.states[: self._size], system.drift[: self._size]
        if system.mean_field is not None:
            means = system.mean_field.symbols[: self._size]
            states, drift = states + means, drift + substitute(drift, dict(zip(states, means, strict=True)))
        noise = [entry for row in system.diffusion[: self._size] for entry in row]
        outputs = [*drift, *(entry for row in jacobian(drift, states) for entry in row), *noise]
        self._table = Table([*states, system.graph.time, system.graph.middle], outputs)
        self._drift = Table([*states, system.graph.time, system.graph.middle], drift)
        self._steady = reference is None and not system.depends_on_time(outputs)
        self._map = self._identity = Affine(
            np.eye(len(states)), np.zeros((len(states), 1)), np.zeros((len(states),) * 2)
        )
        self._steps: dict[float, Affine] = {}
        """The latest, by their lengths, if they can serve again."""

    def advance(self, times: Array) -> list[tuple[Array, Array]]:
        """Moves on to the last of some increasing times, and returns the mean and covariance at each."""
        edges = np.union1d(self._forcing.edges(self.time, times[-1]), times)
        if not self._steady:
            step = min(self._forcing.longest_step(self.time, times[-1]), (times[-1] - self.time) / 16)
            edges = _divided(edges, np.ceil(np.diff(edges) / step).astype(np.int64))
        maps, change = self._follow(edges, times), 0.0
        while not self._steady:
            edges = _divided(edges, np.full(len(edges) - 1, 4 if len(edges) < _MANY_PIECES else 2))
            coarse, maps = maps[-1], self._follow(edges, times)
            _check_finite(np.array([all(np.isfinite(part).all() for part in one) for one in maps]), times)
            change = self._distance(coarse, maps[-1]) / 15  # The error falls with the square of the piece, or faster.
            if not change > _TOLERANCE or 4 * len(edges) * self._map.flow.size > _MOST_WORK:
                break
        self._map, self.time, self.error = maps[-1], float(times[-1]), self.error + change
        moments = [self._moments(one) for one in maps]
        _check_finite(
            np.array([np.isfinite(mean).all() and np.isfinite(spread).all() for mean, spread in moments]), times
        )
        return moments

    def step(self, end: float, law: Mixture) -> Mixture:
        """Takes any law from the present time to a later one. The flow then starts afresh from there."""
        key = float(f"{end - self.time:.12g}")
        if key not in self._steps:
            self._start, self._map = Mixture.single(*law.moments()), self._identity
            self.advance(np.array([end]))
            kept = list(self._steps.items())[-_KEPT_STEPS:]
            self._steps = dict([*kept, (key, self._map)]) if self._steady else {}
        self.time, self._map = end, self._steps.get(key, self._map)
        return self.carried(law)

    def carried(self, law: Mixture) -> Mixture:
        """The components of the initial law, now."""
        return self._apply(self._map, law)

    def _apply(self, affine: Affine, law: Mixture) -> Mixture:
        size, (flow, shift, added) = self._size, affine
        pull = flow[:size, size:] @ self._start.means[0] if len(flow) > size else 0
        moved = law.mapped(flow[:size, :size], shift[:size, 0] + pull)
        return Mixture(law.weights, moved.means, moved.covariances + symmetric(added[:size, :size]))

    def _moments(self, affine: Affine) -> tuple[Array, Array]:
        law = self._apply(affine, self._start)
        return law.means[0], law.covariances[0]

    def _distance(self, one: Affine, other: Affine) -> float:
        """Between the laws that two maps give, in standard deviations, or in sizes where there is no spread."""
        (mean, covariance), frame = self._moments(one), Frame.of(*self._moments(other))
        fixed = np.diag(covariance) == 0
        relative = np.abs(mean - frame.mean)[fixed] / (np.abs(frame.mean[fixed]) + 1e-3 * np.abs(mean).max() + 1e-300)
        spread = frame.whiten @ covariance @ frame.whiten.T - np.eye(frame.rank)
        return float(np.max(np.abs(np.r_[0, relative, frame.inward(mean[:, None]).ravel(), spread.ravel()])))

    def _follow(self, edges: Array, times: Array) -> list[Affine]:
        """The maps from the start to some of the edges."""
        maps, now, stops = [], self._map, np.searchsorted(edges, times)
        for first in range(0, len(edges) - 1, share := max(1, _BATCH // self._map.flow.size)):
            stack = self._pieces(edges[first : first + share + 1])
            ends = stops[(stops > first) & (stops <= first + share)] - first
            for low, high in pairwise(np.unique(np.r_[0, ends, len(stack.flow)])):
                now = now.then(stack.pick(slice(low, high)).joined())
                maps += [now] * (high in ends)
            self._run.report()
        return maps

    def _pieces(self, edges: Array) -> Affine:
        size, spans = len(self._map.flow), np.diff(edges)
        times = edges[:-1] + spans / 2
        about = np.zeros((size, len(times))) if self._reference is None else self._reference(times)
        found = self._table(np.vstack([about, times, times])).T
        _check_finite(np.isfinite(found.sum(axis=1)), times)
        matrices = found[:, size : size + size**2].reshape(-1, size, size)
        amplitudes = np.zeros((len(times), size, (found.shape[1] - size - size**2) // self._size))
        amplitudes[:, : self._size] = found[:, size + size**2 :].reshape(len(times), self._size, -1)
        noises = amplitudes @ np.swapaxes(amplitudes, 1, 2)
        # The force is taken as straight, through two Gauss points. That is exact for an input between its rows.
        early, late = (
            self._drift(np.vstack([about, times + side * spans / 12**0.5, times])).T[..., None] for side in (-1, 1)
        )
        forces = (early + late) / 2 - matrices @ about.T[:, :, None]
        slopes = (late - early) * 3**0.5 / spans[:, None, None]
        kept, copies = np.arange(len(spans)), np.arange(len(spans))
        if (matrices == matrices[0]).all() and (noises == noises[0]).all():
            _, kept, copies = np.unique(np.round(np.log(spans), 12), return_index=True, return_inverse=True)
        flow, integral, added, ramp = (part[copies] for part in transitions(matrices[kept], noises[kept], spans[kept]))
        return Affine(flow, integral @ forces + (ramp - integral * spans[:, None, None] / 2) @ slopes, added)


def _divided(edges: Array, counts: Array) -> Array:
    """With each interval in so many equal parts."""
    return np.unique(np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], edges))


def _check_finite(finite: Array, times: Array) -> None:
    if not finite.all():
        raise DivergedError(
            f"The equation's coefficients or its exact moments are not finite at t = {times[np.argmin(finite)]:.6g}. "
            "Use an earlier last time, or guard roots, logarithms and divisions with max() or where()."
        )
