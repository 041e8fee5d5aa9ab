"""Lets exact steps, which may be far longer than a fast mode lasts, watch the levels of events that only record."""

from functools import cache

import numpy as np

from proxflow.common.arrays import Array
from proxflow.expressions.graph import CONSTANT, VARYING, Node, degree
from proxflow.laws.transitions import Transitions, transitions
from proxflow.models.corners import faces_of
from proxflow.models.system import System

_STEPS = 256
"""The levels are judged for a grid with so many steps in the span."""
_HALVINGS = 24
"""The depth of Lévy's midpoint construction. For Brownian motion the terms beyond are 2⁻²⁴ of the sum."""
_LEAST_RATIO = 1.3
"""Of a gap's roughness over a time to that over half of it. It is 2 for Brownian motion, √2 in a rod, and 1 for noise
that is forgotten within that time, whose peaks no bridge can tell."""
_MOST_TURN = 0.25
"""In radians, of an oscillation over one step."""


class LinearSde:
    """dx = (Ax + b(t)) dt + B dW, with the slopes of each flat face of a level."""

    def __init__(self, system: System) -> None:
        self.matrix = np.array([[entry.value for entry in row] for row in system.jacobian])
        amplitude = np.array([[entry.value for entry in row] for row in system.diffusion]).reshape(len(self.matrix), -1)
        self._noise = amplitude @ amplitude.T
        self.step = system.rules.span / _STEPS
        self.faces = faces_in(system)
        self.bridge_variances = cache(self._bridge_variances)
        self.slopes = np.zeros((len(self.faces), len(self.matrix)))
        for row, face in zip(self.slopes, self.faces, strict=True):
            for state, slope in system.slopes_of(face).items():
                row[state] = slope.value

    @property
    def fastest_rate(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.matrix)).max())

    def over(self, sizes: Array) -> Transitions:
        shape = (len(sizes), *self.matrix.shape)
        return transitions(np.broadcast_to(self.matrix, shape), np.broadcast_to(self._noise, shape), sizes)

    def _bridge_variances(self, size: float) -> Array:
        """For each face, that of a Brownian bridge which strays as far over a step.

        A gap that forgets its noise strays less than that noise alone would take it. This is the mean of two measures
        that are both exact for Brownian motion: the roughness over the step, and its sum over all of Lévy's halvings.
        """
        roughness = self._roughness(size)
        return 2 * roughness[0] + roughness.sum(axis=0)

    def hides_crossings(self) -> bool:
        if not self.faces or not self.step:
            return False
        rates = np.linalg.eigvals(self.matrix)
        roughness = self._roughness(self.step)
        swings = (np.abs(rates.imag) * self.step > _MOST_TURN) & (np.abs(rates.imag) > np.abs(rates.real))
        return bool(swings.any() or (roughness[:-1] < _LEAST_RATIO * roughness[1:]).any())

    def early_times(self) -> Array:
        """Times from the start, over which its fast modes die away. They may take a path over a level and back."""
        fastest = self.fastest_rate * self.step
        return 4 * self.step * 2.0 ** -np.arange(0, np.log2(16 * fastest), 0.25) if fastest > 1 else np.empty(0)

    def _roughness(self, size: float) -> Array:
        """The variance of each gap's midpoint about its chord, over a time and over its halvings."""
        found = self.over(size * 0.5 ** np.arange(_HALVINGS + 1))
        whole = found.added[:-1]
        half = found.added[1:]
        variances = np.einsum("fi,kif->kf", self.slopes, (half - found.flow[1:] @ half + whole / 4) @ self.slopes.T)
        return np.maximum(variances, 0)


def faces_in(system: System) -> list[Node]:
    return [*{face: None for level in system.rules.levels for face in faces_of(level.gap) if face.rank == VARYING}]


def has_flat_levels(system: System) -> bool:
    faces = faces_in(system)
    slopes = [slope for face in faces for slope in system.slopes_of(face).values()]
    return degree(faces, [system.graph.time, *system.states]) <= 1 and all(one.rank == CONSTANT for one in slopes)
