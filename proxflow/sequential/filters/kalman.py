"""The Kalman filter (Kalman, 1960), for each Gaussian of the start. It is exact for a linear model."""

from collections.abc import Sequence

import numpy as np

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import Node, degree
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.gaussians.square_root import Gaussians, Image
from proxflow.laws.initial import GaussianStart
from proxflow.models.rules import Event
from proxflow.models.sensor import GaussianErrors
from proxflow.models.system import System
from proxflow.requests.budget import most_components
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.gaussian import (
    GaussianBelief,
    GaussianFilter,
    gaussian_objection,
    is_late,
    is_plain,
    reset_states,
    through,
)
from proxflow.sequential.readings import GaussianReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop

_MOST_NARROWING = 1e11
"""Of a predicted standard deviation, over the run. Past it, rounding costs the log likelihood over 0.001."""


class KalmanFilter(GaussianFilter):
    name, source = "kalman", "linear"

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        system, analysis = scenario.system, self.propagator.analysis
        assert isinstance(scenario.start, GaussianStart)
        assert scenario.sensor and isinstance(scenario.sensor.errors, GaussianErrors)
        self._start, time = scenario.start.law, scenario.request.start_time
        self._flow = LinearFlow(analysis.system, analysis.forcing, setup.run, self._start, time)
        self._sensor = _LinearMap(system, scenario.sensor.errors.function)
        linear = [event for event in system.rules.events if _is_linear(event, system)]
        self._resets = {event: _LinearMap(system, reset_states(scenario, event)) for event in linear}
        self._widest, self._narrowing = np.zeros(scenario.sensor.values.shape[1]), 1.0

    @staticmethod
    def objection(scenario: Scenario) -> str | None:
        if reason := gaussian_objection(scenario):
            return reason
        system, errors = scenario.system, scenario.sensor and scenario.sensor.errors
        assert isinstance(errors, GaussianErrors)
        if not system.has_linear_equation:
            return "a drift that is linear in the states, and a noise that does not depend on them"
        if errors.periods.any() or degree(errors.function, system.states) > 1:
            return "a `function` that is linear in the states, with no `periods`"
        if not isinstance(scenario.start, GaussianStart) or len(scenario.start.law) > most_components(scenario):
            return f"a start of at most {most_components(scenario):,} Gaussians"
        bent = (one for one in system.rules.events if not _is_linear(one, system) and not is_late(one, scenario))
        return next((f"resets that are linear in the states, and that of `{one.name}` is not" for one in bent), None)

    def first_law(self) -> GaussianBelief:
        return GaussianBelief(Gaussians.of(self._start), self.scenario.request.start_time)

    def flow(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        return through(belief, self._flow.transition(belief.law, belief.time, time).image(belief.law))._replace(
            time=time
        )

    def reset(self, belief: GaussianBelief, event: Event) -> GaussianBelief:
        return through(belief, self._resets[event].image(belief))

    def measure(self, belief: GaussianBelief, reading: GaussianReading) -> tuple[GaussianBelief, Image]:
        image = self._sensor.image(belief)
        spreads = np.sqrt((image.slopes[0] ** 2).sum(axis=1) + reading.covariance.diagonal())
        self._widest = np.maximum(self._widest, spreads)
        self._narrowing = max(self._narrowing, (self._widest / spreads).max())
        return belief, image

    def instants(self, stop: Stop) -> Array:
        return stop.instants

    def density_error(self, belief: GaussianBelief) -> float:
        return self._flow.error

    def can_forecast(self, belief: GaussianBelief) -> bool:
        return len(self._resets) == len(self.scenario.system.rules.events)

    def can_lose_track(self) -> bool:
        return False

    def account(self, belief: GaussianBelief) -> Account:
        warnings = []
        if self._narrowing > _MOST_NARROWING and self.scenario.system.dimension > 1:
            message = (
                f"The prior is {self._narrowing:.0e} times as wide as the law that the observations leave, so rounding "
                "may have spoiled the result. Narrow it: a million times as wide gives the same posterior."
            )
            warnings.append(Notice(code="prior_too_wide", message=message))
        return Account(diagnostics={"filter": self.name, "steps": 0}, warnings=warnings)


class _LinearMap:
    def __init__(self, system: System, nodes: Sequence[Node]) -> None:
        slopes = [entry for row in jacobian(nodes, system.states) for entry in row]
        self._program, self._rows = system.program([*nodes, *slopes]), len(nodes)

    def image(self, belief: GaussianBelief) -> Image:
        found = self._program(belief.law.means.T, np.array([belief.time, belief.time]))
        matrix = found[self._rows :, 0].reshape(self._rows, -1)
        return Image(found[: self._rows].T, matrix @ belief.law.roots, np.zeros((self._rows, 0)))


def _is_linear(event: Event, system: System) -> bool:
    return is_plain(event) and degree(list(event.resets.values()), system.states) <= 1
