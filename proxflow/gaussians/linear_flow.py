"""The transition of a linear equation, or of one that is linearised about a path."""

from collections.abc import Callable
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.errors import DivergedError
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import CONSTANT, substitute
from proxflow.gaussians.square_root import Gaussians, Transition, predict
from proxflow.laws.gaussians import Frame, Mixture, square_root
from proxflow.laws.transitions import transitions
from proxflow.models.system import System
from proxflow.paths.forcing import Forcing

_TOLERANCE = 1e-5
"""The pieces are refined until the law changes by less, in standard deviations. It is far under a density's error."""
_MOST_WORK = 2**22
"""Pieces times matrix entries, for one stretch of time. They take about a second."""
_BATCH = 2**18
"""So many matrix entries are worked on at once, which bounds the memory and the wait for a cancel."""
_KEPT_STEPS = 32
"""A schedule of readings seldom has more intervals of different lengths."""
_MANY_PIECES = 2**16
"""From so many pieces on, a check halves them, and does not quarter them."""
_SETTLED_SHIFT = 1e-6
"""A step's shift is refined to this share of its own noise."""
_MOST_PARTS = 250
"""The parts of such a step. Each division into three leaves an eightieth of the error, so a smooth force needs few."""
Reference = Callable[[Array], Array]
"""From n times to the d×n points about which to linearise."""


class _Affine(NamedTuple):
    """x ↦ flow·x + shift + noise of covariance `added`. The parts may be stacks. Covariances only add here."""

    flow: Array
    shift: Array
    added: Array

    def then(self, later: "_Affine") -> "_Affine":
        flow = later.flow
        added = flow @ self.added @ np.swapaxes(flow, -1, -2) + later.added
        return _Affine(flow @ self.flow, flow @ self.shift + later.shift, added)

    def pick(self, index: int | slice | Array) -> "_Affine":
        return _Affine(self.flow[index], self.shift[index], self.added[index])

    def joined(self) -> "_Affine":
        """A stack, one after another. Pairs are joined at once, so the work is NumPy's."""
        stack = self
        tail = []
        while (count := len(stack.flow)) > 1:
            tail += [stack.pick(-1)] * (count % 2)
            stack = stack.pick(slice(0, count - 1, 2)).then(stack.pick(slice(1, count, 2)))
        return reduce(_Affine.then, tail[::-1], stack.pick(0))


class LinearFlow:
    """Freezes the coefficients on short pieces, each of which is solved exactly, and refines until it settles.

    This is the exponential midpoint rule for m′ = Am + b and P′ = AP + PAᵀ + BBᵀ. With a mean field, the ensemble's
    mean is d more states that have no noise.
    """

    def __init__(
        self,
        system: System,
        forcing: Forcing,
        run: Run,
        start: Mixture,
        time: float,
        reference: Reference | None = None,
    ) -> None:
        """The law `start` sets the scale on which the transition must settle, and the mean of a mean field."""
        self._forcing = forcing
        self._run = run
        self._reference = reference
        self._size = system.dimension
        self._given = start
        self.time = time
        self.error = 0.0
        states = system.states[: self._size]
        drift = system.drift[: self._size]
        if system.mean_field is not None:
            means = system.mean_field.means
            drift = drift + substitute(drift, dict(zip(states, means, strict=True)))
            states = states + means
        noise = [entry for row in system.diffusion[: self._size] for entry in row]
        outputs = [*drift, *(entry for row in jacobian(drift, states) for entry in row), *noise]
        self._inputs = [*states, system.graph.time, system.graph.middle]
        self._forces = drift
        self._outputs = outputs
        self._steady = reference is None and not system.depends_on_time(outputs)
        self._has_fixed_spread = reference is None and not system.depends_on_time(outputs[len(drift) :])
        self._map = self._identity = _Affine(
            np.eye(len(states)), np.zeros((len(states), 1)), np.zeros((len(states),) * 2)
        )
        self._steps: dict[float, Transition] = {}
        """The latest, by their lengths, if they can serve again."""

    def advance(self, times: Array) -> Mixture:
        """Moves on to the last of some increasing times. Returns the start's Gaussian at each, as a component."""
        edges = np.union1d(self._forcing.edges(self.time, times[-1]), times)
        if not self._steady:
            step = min(self._forcing.longest_step(self.time, times[-1]), (times[-1] - self.time) / 16)
            edges = _divided(edges, np.ceil(np.diff(edges) / step).astype(np.int64))
        maps = self._follow(edges, times)
        change = 0.0
        while not self._steady:
            edges = _divided(edges, np.full(len(edges) - 1, 4 if len(edges) < _MANY_PIECES else 2))
            coarse = maps[-1]
            maps = self._follow(edges, times)
            change = self._distance(coarse, maps[-1]) / 15  # The error falls with the square of the piece, or faster.
            if not change > _TOLERANCE or 4 * len(edges) * self._map.flow.size > _MOST_WORK:
                break
        self._map = maps[-1]
        self.time = float(times[-1])
        self.error += change
        laws = self._predicted(self._start, _Affine(*map(np.array, zip(*maps, strict=True))))
        _check_finite(np.isfinite(laws.means.sum(axis=1) + laws.covariances.sum(axis=(1, 2))), times)
        return laws

    def transition(self, law: Gaussians, start: float, end: float) -> Transition:
        """The transition between any two times, to the accuracy that this law needs. The flow starts afresh for it."""
        key = float(f"{end - start:.12g}")
        if key in self._steps:
            return self._steps[key]
        self._start = law if len(law.weights) == 1 else Gaussians.of(Mixture.single(*law.mixture().moments()))
        self._map = self._identity
        self.time = start
        self.advance(np.array([end]))
        found = self._transition(self._map)
        if self._steady:
            self._steps = dict([*list(self._steps.items())[-_KEPT_STEPS:], (key, found)])
        return found

    def steps(self, starts: Array, ends: Array, most: int) -> tuple[Transition, Array] | None:
        """The transitions between pairs of times that have no break of the forcing between them.

        Each has a shift of its own, and the place of its flow and its noise. None if an array would have over
        `most` numbers, if more than the force changes with time, or if that is too rough.
        """
        size = self._size
        spans = ends - starts
        kept, forms = _distinct(spans)
        if max(len(kept) * size, len(spans)) * size > most or not self._has_fixed_spread:
            return None
        matrix, force, noise = self._coefficients
        share = max(1, _BATCH // size**2)
        flows, noises = np.empty((2, len(kept), size, size))
        shifts = np.empty((len(kept), size))
        for some in (slice(first, first + share) for first in range(0, len(kept), share)):
            flows[some], integral, added, _ = transitions(matrix, noise, spans[kept[some]])
            if not np.isfinite(added.sum()):
                return None
            shifts[some] = integral @ force
            noises[some] = square_root(added)
        shifts = shifts.take(forms, axis=0)
        for some in () if self._steady else (slice(first, first + share) for first in range(0, len(spans), share)):
            if (found := self._shifts(starts[some], ends[some], np.linalg.norm(noises[forms[some]], axis=2))) is None:
                return None
            shifts[some] = found
        return Transition(flows, shifts, noises), forms

    @cached_property
    def _start(self) -> Gaussians:
        return Gaussians.of(Mixture.single(*self._given.moments()))

    @cached_property
    def _table(self) -> Table:
        return Table(self._inputs, self._outputs)

    @cached_property
    def _drift(self) -> Table:
        return Table(self._inputs, self._forces)

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, Array]:
        """The matrix, the force and the noise's covariance at the present time."""
        size = self._size
        times = np.array([self.time])
        origin = dict.fromkeys(self._inputs[:size], self._inputs[0].graph.zero)
        nodes = [*substitute(self._forces, origin), *self._outputs[size:]] if self._steady else self._outputs
        if all(node.rank == CONSTANT for node in nodes):
            found = np.array([node.value for node in nodes], float)
        else:
            found = self._table(np.append(np.zeros(size), [times, times])[:, None])[:, 0]
        if not np.isfinite(found[0 if self._steady else size :].sum()):
            _check_finite(np.zeros(1, bool), times)
        amplitudes = found[size + size**2 :].reshape(1, size, -1)
        return found[size : size + size**2].reshape(1, size, size), found[:size], amplitudes @ amplitudes.mT

    def _shifts(self, starts: Array, ends: Array, spreads: Array) -> Array | None:
        """Integrates the force on ever shorter pieces, until that changes by next to nothing of these spreads."""
        spans = ends - starts
        coarse = np.full(1, np.nan)
        count = max(int(np.ceil(spans.max() / self._forcing.longest_step(starts.min(), ends.max()))), 1)
        while count <= _MOST_PARTS:
            pieces = (self._pieces(starts + spans * part / count, spans / count) for part in range(count))
            shifts = reduce(lambda shift, one: one.flow @ shift + one.shift, pieces, np.zeros((self._size, 1)))[..., 0]
            if (np.abs(shifts - coarse) <= _SETTLED_SHIFT * (spreads + 1e-3 * np.abs(shifts).max(axis=0))).all():
                return shifts
            count *= 3
            coarse = shifts
            self._run.report()
        return None

    def predicted(self, law: Gaussians) -> Mixture:
        """The components of the initial law, now."""
        return self._predicted(law, self._map)

    def _transition(self, affine: _Affine) -> Transition:
        size = self._size
        flow, shift, added = affine
        pull = flow[..., :size, size:] @ self._start.means[0] if flow.shape[-1] > size else 0
        return Transition(flow[..., :size, :size], shift[..., :size, 0] + pull, square_root(added[..., :size, :size]))

    def _predicted(self, law: Gaussians, affine: _Affine) -> Mixture:
        return predict(law, self._transition(affine).image(law)).mixture()

    def _moments(self, affine: _Affine) -> tuple[Array, Array]:
        return self._predicted(self._start, affine).moments()

    def _distance(self, one: _Affine, other: _Affine) -> float:
        """Between the laws that two maps give, in standard deviations, or in sizes where there is no spread."""
        mean, covariance = self._moments(one)
        frame = Frame.of(*self._moments(other))
        fixed = np.diag(covariance) == 0
        relative = np.abs(mean - frame.mean)[fixed] / (np.abs(frame.mean[fixed]) + 1e-3 * np.abs(mean).max() + 1e-300)
        spread = frame.whiten @ covariance @ frame.whiten.T - np.eye(frame.rank)
        return float(np.max(np.abs(np.r_[0, relative, frame.inward(mean[:, None]).ravel(), spread.ravel()])))

    def _follow(self, edges: Array, times: Array) -> list[_Affine]:
        """The maps from the start to some of the edges."""
        maps = []
        now = self._map
        stops = np.searchsorted(edges, times)
        for first in range(0, len(edges) - 1, share := max(1, _BATCH // self._map.flow.size)):
            some = edges[first : first + share + 1]
            stack = self._pieces(some[:-1], np.diff(some))
            ends = stops[(stops > first) & (stops <= first + share)] - first
            for low, high in pairwise(np.unique(np.r_[0, ends, len(stack.flow)])):
                now = now.then(stack.pick(slice(low, high)).joined())
                maps += [now] * (high in ends)
            self._run.report()
        _check_finite(
            np.array([np.isfinite(one.flow.sum() + one.shift.sum() + one.added.sum()) for one in maps]), times
        )
        return maps

    def _pieces(self, starts: Array, spans: Array) -> _Affine:
        size = len(self._map.flow)
        times = starts + spans / 2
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
        kept = copies = np.arange(len(spans))
        if (matrices == matrices[0]).all() and (noises == noises[0]).all():
            kept, copies = _distinct(spans)
        flow, integral, added, ramp = (part[copies] for part in transitions(matrices[kept], noises[kept], spans[kept]))
        return _Affine(flow, integral @ forces + (ramp - integral * spans[:, None, None] / 2) @ slopes, added)


def _distinct(spans: Array) -> tuple[Array, Array]:
    """The first with each length, to twelve digits, and the place of each span among those."""
    if len(spans) and spans.max() < (1 + 1e-12) * spans.min():
        return np.zeros(1, int), np.zeros(len(spans), int)
    return np.unique(np.round(np.log(spans), 12), return_index=True, return_inverse=True)[1:]


def _divided(edges: Array, counts: Array) -> Array:
    """With each interval in so many equal parts."""
    return np.unique(np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], edges))


def _check_finite(finite: Array, times: Array) -> None:
    if not finite.all():
        raise DivergedError(
            f"The equation's coefficients or its exact moments are not finite at t = {times[np.argmin(finite)]:.6g}. "
            "Use an earlier last time, or guard roots, logarithms and divisions with max() or where()."
        )
