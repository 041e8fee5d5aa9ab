"""The entropy −E log ρ and the free energy E[U + log ρ / β], as means over the paths that still move.

A density whose logarithm is off by e changes such a mean by only about e², since both have mass 1.
"""

from functools import partial
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Density
from proxflow.laws.confined import Confined
from proxflow.laws.function import DensityFunction
from proxflow.laws.gaussians import LOG_FLOOR
from proxflow.laws.region import Region
from proxflow.outputs.statistics import Statistics
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario

_NAMES = ("entropy", "entropy_stderr", "free_energy", "free_energy_stderr")
_WORK = 2e7
"""At one time: the paths that are read, times what the density costs on each."""
_Law = DensityFunction | Confined | None


class EntropyLog:
    """Gathers both at each output time, by evaluating the density on the paths themselves."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rows = list[list[float]]()
        system = scenario.system
        energy = None if scenario.density_states else system.energy
        # A potential that reads averages has no energy of which it is the slope.
        self._energy = None if not energy or system.uses_field([energy.own]) else energy
        self._program = system.program(self._energy[:2] if self._energy else [])

    def add(self, paths: Ensemble, density: Density, region: Region | None, statistics: Statistics) -> None:
        if density.log_density is None or density.whole_error is None:
            self._rows.append([np.nan] * 4)
            return
        law = self._law(paths, density, region)
        bias = density.whole_error**2
        read = partial(self._logs, law, density.log_density, paths)
        logs = read(paths)
        found = statistics.describe(read, paths, logs, quantiles=False)
        exact = _of_gaussian(law) if not density.error else None
        self._rows.append([-found["value"], np.hypot(found["stderr"], bias)] if exact is None else [exact, 0.0])
        if self._energy:
            beta = self._energy.beta
            own, pairs = self._program(paths.points, paths.values())
            # A pair's energy counts once in the mean, but twice in how far a path moves that.
            moves = statistics.describe(partial(self._free, read, beta), paths, own + pairs + logs / beta, False)
            mean = statistics.describe(None, paths, own + pairs / 2 + logs / beta, quantiles=False)["value"]
            self._rows[-1] += [mean, np.hypot(moves["stderr"], bias / beta)]

    def fields(self) -> dict[str, Any]:
        names = _NAMES if self._energy else _NAMES[:2]
        return {name: np.array([row[index] for row in self._rows]) for index, name in enumerate(names)}

    def _law(self, paths: Ensemble, density: Density, region: Region | None) -> _Law:
        if density.section or density.function or not density.mixture:
            return density.section or density.function
        return Confined(density.mixture, region or paths.region, float(paths.weights @ paths.tally.moving))

    def _logs(self, law: _Law, returned: Array, main: Ensemble, paths: Ensemble) -> Array:
        """NaN on the paths that have stopped, and on those for which there is no time."""
        logs = np.full(len(paths.weights), np.nan)
        moving = paths.tally.moving
        if law:
            count = max(int(_WORK // law.work), len(returned))
            logs[:count] = law.log_density(paths.points[self._scenario.density_states or slice(None), :count].T)
        elif paths is main:
            logs[: len(returned)] = returned
        return np.where(moving & (logs > LOG_FLOOR), logs - np.log(main.weights @ main.tally.moving), np.nan)

    def _free(self, read: Any, beta: float, paths: Ensemble) -> Array:
        own, pairs = self._program(paths.points, paths.values())
        return np.asarray(own + pairs / 2 + read(paths) / beta)


def _of_gaussian(law: _Law) -> float | None:
    if not isinstance(law, Confined) or len(law.mixture) > 1 or law.region.sides.any():
        return None
    return float(np.linalg.slogdet(2 * np.pi * np.e * law.mixture.covariances[0])[1] / 2)
