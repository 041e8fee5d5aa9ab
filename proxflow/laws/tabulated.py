"""A law of one number that is known by its log density at many nodes."""

import numpy as np

from proxflow.common.arrays import Array

_GAUSS = 0.5 + np.array([[-1], [1]]) / np.sqrt(12)
"""Gauss's two points, as shares of a cell."""


class Tabulated:
    """A law whose log density is linear between nodes. It has the methods of a frozen law of SciPy's."""

    def __init__(self, nodes: Array, logs: Array, has_variance: bool = True) -> None:
        """`logs` may have any offset."""
        self.nodes = nodes
        self.has_variance = has_variance
        self._points = nodes[:-1] + np.diff(nodes) * _GAUSS
        masses = logs[:-1] + np.diff(logs) * _GAUSS + np.log(np.diff(nodes) / 2)
        total = np.logaddexp.reduce(masses.ravel())
        self.logs = logs - total
        self._masses = np.exp(masses - total)
        cells = self._masses.sum(axis=0)
        self._below = np.r_[0, np.cumsum(cells)]
        self._above = np.r_[0, np.cumsum(cells[::-1])]

    def support(self) -> tuple[float, float]:
        return self.nodes[0], self.nodes[-1]

    def stats(self) -> tuple[float, float]:
        """Where it has no variance, its median and the range between its quartiles stand in."""
        lower, median, upper = self.ppf(np.array([0.25, 0.5, 0.75]))
        if not self.has_variance:
            return median, (upper - lower) ** 2
        mean = median + np.vdot(self._points - median, self._masses)
        return mean, np.vdot((self._points - mean) ** 2, self._masses)

    def ppf(self, levels: Array) -> Array:
        return np.interp(levels, self._below, self.nodes)

    def isf(self, levels: Array) -> Array:
        return np.interp(levels, self._above, self.nodes[::-1])

    def cdf(self, values: Array) -> Array:
        return np.interp(values, self.nodes, self._below)

    def logpdf(self, values: Array) -> Array:
        return np.interp(values, self.nodes, self.logs, -np.inf, -np.inf)

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self.ppf(random_state.random(size))
