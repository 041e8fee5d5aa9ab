"""An exact reading of one state, which leaves only the points where the sensor has that value."""

from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array
from proxflow.sequential.grids.chain import BeyondGridError
from proxflow.sequential.grids.line import GridLaw, Line
from proxflow.sequential.grids.table import Table
from proxflow.sequential.readings import GaussianReading

_SAME = 1e-9
"""A point has the value if it is within this share of the sensor's range over the law."""


class ExactReading:
    """It conditions a density on h(x) = y, which gives each root the mass p(x)/|h′(x)|."""

    def __init__(self, reading: GaussianReading, line: Line) -> None:
        self._reading = reading
        self._line = line
        self._part = int(np.argmax(reading.noise.exact))

    def focus(self, nodes: Array) -> Array:
        """A log likelihood about as wide as a cell, which tells a grid where it must be right."""
        gaps = self._gaps(nodes)
        return np.nan_to_num(
            -((gaps * len(nodes) / np.ptp(gaps[np.isfinite(gaps)] if np.isfinite(gaps).any() else 0)) ** 2) / 2
        )

    def roots(self, prior: Table) -> tuple[Array, Array]:
        """The points, and the sensor's slope at each."""
        from scipy.optimize import brentq

        nodes = prior.refined(4)
        gaps = self._gaps(nodes)
        found = [
            brentq(lambda value: self._gaps(np.array([value]))[0], *nodes[cell : cell + 2], xtol=1e-300, disp=False)
            for cell in np.flatnonzero(gaps[:-1] * gaps[1:] < 0)
        ]
        roots = np.union1d(found, nodes[gaps == 0])
        if not len(roots):
            raise BeyondGridError("the observation is impossible at every node")
        reading = self._reading
        return roots, reading.noise.unmix[self._part] @ reading.slopes(self._line.points(roots))[
            reading.given, self._line.state
        ]

    def conditioned(self, prior: Table, roots: Array, slopes: Array) -> tuple[GridLaw, float]:
        """Returns the log likelihood too. A change of sign at a jump is no root, and gets no mass."""
        reading = self._reading
        noise = self._reading.noise
        ranges = np.ptp(np.nan_to_num(reading.parts(self._line.points(prior.nodes)), posinf=0, neginf=0), axis=1)
        tolerances = noise.exact * (reading.rounding + _SAME * ranges + 1e-300)
        loose = replace(reading, noise=noise._replace(variances=noise.variances + noise.exact, tolerances=tolerances))
        logs = prior.at(roots) - np.log(np.abs(slopes)) + loose.logs(self._line.points(roots))
        if not np.isfinite(total := np.logaddexp.reduce(logs)):
            raise BeyondGridError("the observation is impossible at every node")
        return GridLaw(reading.time, roots[logs > -np.inf], np.exp(logs - total)[logs > -np.inf]), float(total)

    def _gaps(self, values: Array) -> Array:
        return np.asarray(self._reading.parts(self._line.points(values))[self._part])
