"""The law after the sensors' `then`, which follows an output and is where a later job starts."""

import numpy as np

from api_schemas.result import ResetPoints
from proxflow.common.arrays import Array
from proxflow.densities.method import Density
from proxflow.expressions.graph import degree
from proxflow.laws.gaussians import Mixture
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario


class ResetLog:
    """Applies each `then` that is due at an output time, and keeps the points that it leaves."""

    def __init__(self, scenario: Scenario) -> None:
        self._count = scenario.particles
        self._points = dict[float, Array]()
        self._slopes = {sensor: sensor.slopes(sensor.new_states) for sensor in scenario.sensors if sensor.resets}

    def add(self, paths: Ensemble, density: Density, error: tuple[Array, float]) -> tuple[Array, float]:
        """Sets the Gaussians to go on from, or none if a `then` is not linear. Returns the law's error afterwards."""
        due = [(sensor, int(row)) for sensor in self._slopes for row in np.flatnonzero(sensor.times == paths.time)]
        if not due:
            return error
        points = paths.points[:, : self._count]
        weights = paths.weights[: self._count]
        law = density.chained or density.mixture
        covariance = error[0]
        for sensor, row in due:
            matrix = np.nan_to_num(self._slopes[sensor](points[:, [weights.argmax()]], row)[..., 0])
            points = sensor.reset(points, row, weights)
            covariance = matrix @ covariance @ matrix.T
            if law and degree(sensor.new_states, sensor.states) <= 1:
                law = Mixture(
                    law.weights, sensor.reset(law.means.T, row, law.weights).T, law.mapped(matrix).covariances
                )
            else:
                law = None
        self._points[paths.time] = points.T
        density.chained = law
        return covariance, error[1]

    def record(self) -> ResetPoints | None:
        return (
            ResetPoints(np.array(list(self._points)), np.array(list(self._points.values()))) if self._points else None
        )
