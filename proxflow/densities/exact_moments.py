"""The mean and covariance under a linear equation, which need no paths."""

import numpy as np

from api_schemas.result import History
from proxflow.common.arrays import Array
from proxflow.densities.method import Simulation
from proxflow.requests.budget import HISTORY_INSTANTS


class ExactMoments:
    """It keeps pace with the paths, and gathers the history on the way."""

    def __init__(self, simulation: Simulation) -> None:
        request = simulation.scenario.request
        self.flow = simulation.linear_flow()
        self._paths = simulation.paths
        self._instants = np.linspace(request.start_time, request.times[-1], HISTORY_INSTANTS)
        self._passed: list[tuple[float, Array, Array]] = []

    def advance(self) -> tuple[Array, Array]:
        """Catches up with the paths, and returns the moments there."""
        now = self._paths.time
        instants = np.unique(self._instants[(self._instants > self.flow.time) & (self._instants <= now)])
        found = self.flow.advance(np.union1d(instants, now))
        self._passed += zip(instants, found.means, found.covariances, strict=False)
        return found.means[-1], found.covariances[-1]

    def history(self) -> History | None:
        return History(*map(np.array, zip(*self._passed, strict=True))) if self._passed else None
