"""Independent ensembles under a mean field, whose scatter shows the noise that the paths of one ensemble share.

They are small, and their scatter is scaled by the root of the sizes. That holds while it is small beside the spread
of the law. Where it is not, as when all paths close on a mean that is itself random, they are run again larger.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from proxflow.common.arrays import Array, effective_size, spread_over
from proxflow.common.run import Run
from proxflow.kernels.jit import LANES
from proxflow.kernels.machine import Noise
from proxflow.laws.initial import ParticleStart
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.grid import Grid
from proxflow.paths.planning.pilot import typical_rates
from proxflow.paths.planning.plan import Plan, past_of
from proxflow.paths.seeds import Stream, new_key, randomness
from proxflow.requests.scenario import Scenario

COUNT = 16
"""It gives a standard error to 18%."""
_SHARE = 1 / 32
"""The first replicas' size, as a share of the ensemble."""
_GROWTH = (2, 8)
"""The least and the greatest factor to the next size."""
_FIRST_BATCH = 4
"""So many replicas go first."""
_PLAINLY = 1.5
"""If they pass the limit by this factor, the rest need not be run at their size."""
_LINEAR = 0.25
"""Of a state's spread: the scatter of its mean up to which every statistic answers in proportion."""
_BIAS = 0.02
"""The bias that a replica may have, as a share of the spread, which does a standard error no harm."""
_LINEAR_BIAS = 0.06
"""The same for a linear equation, which has no far paths that need shorter steps."""
_FEWEST_STEPS = 64
"""The replicas' coarser grid keeps at least so many steps."""
_STABLE = 0.5
"""It keeps step × rate under this."""


class Replicas:
    """Gives the standard errors of a mean field's statistics, by the method of independent replications."""

    def __init__(self, scenario: Scenario, plan: Plan, run: Run) -> None:
        self._scenario = scenario
        self._plan = plan
        self._run = run
        self._generator = randomness(scenario, Stream.REPLICAS)[0]
        self._each: list[Ensemble] = []

    def follow(self, paths: Ensemble) -> None:
        """Takes them to where the paths are."""
        if not self._each:
            self._grid = _coarser(self._plan, paths)
            self._launch(max(int(_SHARE * self._scenario.ensemble) // LANES, 1) * LANES)
        edges = paths.grid.edges
        stop = int(self._grid.index_of(edges[[np.abs(edges - paths.time).argmin()]])[0])
        while True:
            self._scale = float(np.sqrt(effective_size(self._each[0].weights) / effective_size(paths.weights)))
            # One kernel takes a whole replica that has no groups, and a first batch would save next to nothing.
            excess = 0.0 if self._each[0].needs_no_threads else self._excess(self._each[:_FIRST_BATCH], stop, paths)
            if excess <= _PLAINLY:
                excess = self._excess(self._each, stop, paths)
            if excess <= 1:
                return
            self._launch(int(np.clip(2 * excess**2, *_GROWTH)) * self._size)

    def stderr(self, statistic: Callable[[Ensemble], Array | float]) -> Array:
        """Of a statistic of the whole ensemble. A replica on which it does not exist gives NaN, and is left out."""
        return self._scale * _scatter([statistic(one) for one in self._each])

    @property
    def mean_stderr(self) -> Array:
        return self._scale * self._of_means

    def _excess(self, some: list[Ensemble], stop: int, paths: Ensemble) -> float:
        """Moves these on, and returns their scatter over the most that is linear. It is 0 if they cannot grow."""
        self._run.map(lambda one: one.advance(stop), some, some[0].needs_no_threads)
        self._of_means = _scatter_of_means(some, paths)
        if self._size >= self._scenario.ensemble:
            return 0.0
        mean, covariance, _ = paths.moments()
        spreads = _LINEAR * np.sqrt(np.diag(covariance)) + 1e-12 * np.abs(mean)
        return float((self._of_means / (spreads + 1e-100)).max())

    def _launch(self, size: int) -> None:
        self._size = min(size, self._scenario.ensemble)
        self._each = [self._replica() for _ in range(COUNT)]

    def _replica(self) -> Ensemble:
        scenario = self._scenario
        start = self._scenario.start
        past = past_of(self._scenario)
        weights = np.full(self._size, 1 / self._size)
        if isinstance(start, ParticleStart):  # Given points are no draws, so every replica has the same.
            rows = spread_over(start.weights, self._size)
            if self._size >= len(start.weights):
                weights = start.ensemble(self._size, self._generator)[1]
                rows = np.arange(len(weights)) % len(start.weights)
            points = start.points[rows].T
            past = None if past is None else past[:, rows]
        else:
            points = start.sample(self._size, self._generator)
        if scenario.long_run and scenario.long_run.settle:
            points = scenario.long_run.settle(points)
        noise = Noise(new_key(self._generator))
        paths = Ensemble(self._plan.stepper, self._grid, points, weights, noise, self._run, past=past)
        if paths.needs_no_threads:  # Then other threads move it, and only the caller's may report.
            paths.on_progress = lambda fraction: None
        return paths


def _scatter(values: list[Array | float]) -> Array:
    if np.isfinite(found := np.array(values)).all():  # Masked arrays are slow.
        return np.asarray(found.std(axis=0, ddof=1))
    return np.ma.filled(np.ma.masked_invalid(found).std(axis=0, ddof=1), 0.0)


def _scatter_of_means(replicas: list[Ensemble], paths: Ensemble) -> Array:
    """A circular mean's is taken the shorter way round."""
    centred = paths.region.about(paths.points, paths.weights)
    return _scatter([centred.wrapped(one.moments()[0][:, None])[:, 0] for one in replicas])


def _coarser(plan: Plan, paths: Ensemble) -> Grid:
    """A step that was given may be far shorter than the pilot found need for."""
    grid = plan.grid
    longest = plan.forcing.longest_step(*plan.grid.edges[[0, -1]])
    if not plan.bias:
        return grid
    bias = _LINEAR_BIAS if plan.stepper.system.has_linear_equation else _BIAS
    step = grid.largest_step or 1
    factor = min(bias / (plan.bias.upper_bound + 1e-9), grid.steps / _FEWEST_STEPS, longest / step)
    if factor > 2:  # A fast state that only follows the others shows no bias until its steps are unstable.
        factor = min(factor, _STABLE / (typical_rates(paths).total * step + 1e-300))
    return replace(grid.refined(1 / factor), fineness=grid.fineness) if factor > 2 else grid
