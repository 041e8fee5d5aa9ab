"""The noise along a path, as the covariance at the start that would have had the same effect.

With M the inverse of the flow's Jacobian along the path, that is Q = ∫M g gᵀ Mᵀ dt, and M′ = −M ∂f/∂x.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from proxflow.common.arrays import Array, golden_sequence
from proxflow.densities.thin.flows import Flows
from proxflow.expressions.assembler import Table
from proxflow.laws.flow import Flow
from proxflow.models.system import System

_SLACK = 1e-5
"""A step may have this error in M."""
_KICKS = 4
"""Itô's term is sampled at so many times along each path."""


class EquivalentNoise:
    """It integrates rows of the states, M and the lower half of Q. M and Q are in units of the `spreads`."""

    def __init__(self, system: System, spreads: Array) -> None:
        graph = system.graph
        size = system.dimension
        self.spreads = spreads
        self._lower = np.tril_indices(size)
        inverse = [graph.symbols(size) for _ in range(size)]
        sums = graph.symbols(len(self._lower[0]))
        slopes = [[row[j] * (spreads[j] / spreads[i]) for i, row in enumerate(system.jacobian)] for j in range(size)]
        noises = [
            [g / spread for g, spread in zip(column, spreads, strict=True)]
            for column in zip(*system.diffusion, strict=True)
        ]
        felt = [[graph.dot(row, column) for column in noises] for row in inverse]
        turning = [-graph.dot(row, column) for row in inverse for column in slopes]
        growing = [graph.dot(felt[i], felt[j]) for i, j in zip(*self._lower, strict=True)]
        inputs = [*system.states, *(entry for row in inverse for entry in row), *sums, *system.uniform]
        self._rates = Table(inputs, [*system.drift, *turning, *growing, graph.zero])

    def begun(self, points: Array) -> Array:
        rest = np.r_[np.eye(len(points)).ravel(), np.zeros(len(self._lower[0]))]
        return np.vstack([points, np.repeat(rest[:, None], points.shape[1], axis=1)])

    def followed(self, rows: Array, flow: Flow, start: float) -> Array:
        """Takes the rows to the end of the flow."""
        size = len(self.spreads)
        wide = replace(flow, slack=np.r_[flow.slack, np.full(size**2, _SLACK), np.full(len(self._lower[0]), np.inf)])
        return wide.follow(rows, start, flow.end, self._rates)[0][:-1]

    def covariances(self, rows: Array) -> Array:
        """Returns Q for each path."""
        found = np.zeros((rows.shape[1], len(self.spreads), len(self.spreads)))
        i, j = self._lower
        found[:, i, j] = found[:, j, i] = rows[-len(i) :].T
        return found * np.outer(self.spreads, self.spreads)


def ito_shifts(system: System, flow: Flow, flows: Flows, starts: Array) -> Array:
    """How far the noise moves each path's start on average, because the way back is bent. That is Itô's term.

    At a few times the path is kicked both ways, by the noise of the whole span, and taken back to the start.
    """
    span = flow.end - flow.start
    count = starts.shape[1]
    times = np.r_[flow.start, flow.start + span * (np.arange(_KICKS) + golden_sequence(_KICKS, 0.5)) / _KICKS]
    amplitudes = system.program([g for row in system.diffusion for g in row])
    kicked = []
    points = starts
    for before, time in pairwise(times):
        points = flow.follow(points, before, time, flows.rates)[0][:-1]
        g = amplitudes(points, np.array([time, time])).reshape(system.dimension, -1, count)
        kick = (g * flows.generator.choice([-1, 1], g.shape[1:])).sum(axis=1) * span**0.5
        kicked.append(np.hstack([points + kick, points - kick, points]))
    points = starts[:, :0]
    for time, before in pairwise(times[::-1]):
        points = flow.follow(np.hstack([points, kicked.pop()]), time, before, flows.rates)[0][:-1]
    return np.einsum("dkcn,c->dn", points.reshape(len(starts), _KICKS, 3, count), [0.5, 0.5, -1]) / _KICKS
