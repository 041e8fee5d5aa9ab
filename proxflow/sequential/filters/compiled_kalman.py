"""The Kalman filter's likelihood with no turn through Python for each reading, where nothing else happens."""

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.common.run import Run
from proxflow.expressions.assembler import Table
from proxflow.expressions.calculus import jacobian
from proxflow.gaussians.linear_flow import LinearFlow
from proxflow.kernels.kalman import log_likelihoods
from proxflow.laws.gaussians import square_root
from proxflow.laws.initial import GaussianStart
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.paths.planning.analysis import Analysis
from proxflow.requests.scenario import Scenario

_MOST_NUMBERS = 2**22
"""In the matrices of all the readings together."""


def compiled_logs(scenario: Scenario, run: Run) -> Array | None:
    """Of all the readings in order, for a scenario that `kalman` takes. None if it needs that filter's own loop."""
    start, sensors, system = scenario.start, scenario.sensors, scenario.system
    if not isinstance(start, GaussianStart) or len(start.law) > 1 or any(one.resets for one in system.rules.events):
        return None
    times, width = np.concatenate([one.times for one in sensors]), max(len(one.labels) for one in sensors)
    is_large = len(times) * (system.dimension + width) ** 2 > _MOST_NUMBERS
    if is_large or any(one.resets or one.gate or one.before_events for one in sensors):
        return None
    analysis, order, first = (
        Analysis(scenario, system, run),
        np.argsort(times, kind="stable"),
        scenario.request.start_time,
    )
    if not (moves := LinearFlow(system, analysis.forcing, run, start.law, first).steps(np.r_[first, times[order]])):
        return None
    readings = tuple(np.concatenate(part)[order] for part in zip(*(_rows(one, width) for one in sensors), strict=True))
    parts = start.law.means[0], square_root(start.law.covariances[0]), *moves
    mean, root, *steps = (np.array(part, order="C") for part in parts)
    logs = log_likelihoods(mean, root, tuple(steps), readings)
    return logs if np.isfinite(logs.sum()) else None


def _rows(sensor: Sensor, width: int) -> tuple[Array, Array, Array]:
    """As the kernel reads them, with gaps for the quantities that only other sensors have."""
    errors, (count, own), size = sensor.errors, sensor.values.shape, len(sensor.states)
    assert isinstance(errors, GaussianErrors)
    slopes = [entry for row in jacobian(errors.function, sensor.states) for entry in row]
    table = Table([*sensor.states, *sensor.symbols], [*errors.function, *slopes, *errors.entries.values()])
    offsets, matrices, entries = np.split(
        table(np.vstack([np.zeros((size, count)), sensor.known.T])), [own, own * (size + 1)]
    )
    covariances = np.moveaxis(errors.covariances(entries), 2, 0) if errors.entries else errors.covariance[None]
    found = np.zeros((count, width, size)), np.zeros((count, width, width)), np.full((count, width), np.nan)
    found[0][:, :own] = matrices.T.reshape(count, own, size)
    found[1][:, :own, :own] = square_root(symmetric(np.nan_to_num(covariances)))
    # An offset that is not a number must not pass for a gap.
    found[2][:, :own] = sensor.values - np.nan_to_num(offsets.T, nan=np.inf)
    return found
