"""The Lamperti transform: a scalar equation in the variable u = ∫dx/g, in which its noise is dW.

There β = 2 and ψ = −∫f/g² dx + ½ log g. Only differences between points matter, so both integrals are
taken by quadrature from each point to its neighbour, and no closed form is needed.
"""

import numpy as np

from api_schemas.models import SdeModel
from proxflow.common.arrays import Array
from proxflow.densities.stepwise.form import AlongSteps, Form, Steps, Terms, refusal
from proxflow.errors import SolveError
from proxflow.requests.scenario import Scenario

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_MOST_OUTSIDE = 0.02
"""The share of points that may overshoot the region where g > 0. They count as lying on its edge."""


class LampertiForm(Form):
    """The `Form` of an `sde` model with one state."""

    def __init__(self, model: SdeModel, scenario: Scenario) -> None:
        system = scenario.system
        graph = system.graph
        if system.dimension > 1:
            raise refusal("an `sde` model to have one state, or a `gradient`, `linear` or `langevin` model", "method")
        if not system.noises or system.depends_on_time(system.amplitudes):
            raise refusal("a diffusion that is above zero and does not depend on t", "model", "diffusion")
        entries = system.amplitudes
        variance = graph.total(g * g for g in entries)
        self._signed = AlongSteps(system, [entries[0] if len(entries) == 1 else variance**0.5])
        self._integrands = AlongSteps(system, [variance**-0.5, system.drift[0] / variance])
        if not (np.abs(self._amplitude(scenario.start.moments()[0][None])) > 0).all():
            raise refusal("a diffusion that is above zero at the initial mean", "model", "diffusion")

    def terms(self, steps: Steps) -> Terms:
        count = steps.points.shape[2]
        both, amplitude = self._inside(np.concatenate([steps.points[:-1, 0], steps.points[1:, 0]], axis=1))
        u, work = self._integrate(both, steps)
        energy = np.log(amplitude[:, :count]) - 2 * work[:, :count]
        return Terms(u[:, None, :count].copy(), u[:, None, count:].copy(), energy, 2 / steps.sizes)

    def coordinates(self, points: Array, time: float) -> Array:
        return self._integrate(self._inside(points)[0], _at(time, 1))[0]

    def log_stretch(self, points: Array) -> Array:
        return -np.log(self._inside(points)[1][0])

    def _amplitude(self, points: Array) -> Array:
        return self._signed(points[:, None], _at(0, len(points)))[0]

    def _inside(self, points: Array) -> tuple[Array, Array]:
        """Rows of points, moved into the region where g keeps its sign, and |g| there."""
        amplitude = self._amplitude(points)
        outside = ~(amplitude * np.sign(amplitude.sum(axis=1, keepdims=True)) > 0)
        if not outside.any():
            return points, np.abs(amplitude)
        if outside.mean(axis=1).max() > _MOST_OUTSIDE:
            raise SolveError(
                "The points reached a place where the diffusion is zero, and the Lamperti transform does not "
                "exist there. Use the `mixture` method.",
                "stepwise_failed",
            )
        low = np.where(outside, np.inf, points).min(axis=1)
        high = np.where(outside, -np.inf, points).max(axis=1)
        points = np.clip(points, low[:, None], high[:, None])
        return points, np.abs(self._amplitude(points))

    def _integrate(self, points: Array, steps: Steps) -> Array:
        """∫dx/g and ∫f/g² dx at each row of points, from that row's median."""
        order = np.argsort(points, axis=1)
        ordered = np.take_along_axis(points, order, axis=1)
        halves = np.diff(ordered, axis=1, prepend=ordered[:, :1]) / 2
        nodes = (ordered - halves)[:, None] + halves[:, None] * _NODES[:, None]
        values = self._integrands(nodes.reshape(len(points), 1, -1), steps).reshape(2, *nodes.shape)
        totals = np.cumsum(_WEIGHTS @ values * halves, axis=2)
        found = np.empty_like(totals)
        np.put_along_axis(found, order[None], totals - totals[:, :, points.shape[1] // 2, None], axis=2)
        return found


def _at(time: float, count: int) -> Steps:
    return Steps(np.empty(0), np.full(count, float(time)), np.zeros(count), np.empty((0, count)))
