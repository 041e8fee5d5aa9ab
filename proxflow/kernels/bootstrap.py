"""The bootstrap filter's loop (Gordon, Salmond and Smith, 1993): predict, weigh, and resample uneven weights.

It takes only the plain case. Wherever `ParticleFilter` would do more, it returns before changing anything, and that
filter goes on from there with the same random numbers.
"""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels import machine as m
from proxflow.kernels import moments, noise, resampling, stepping, tape
from proxflow.kernels.jit import LANES, kernel
from proxflow.kernels.machine import Machine, Noise, Stretch
from proxflow.kernels.normal_readings import NormalErrors, log_likelihoods, tail_chances
from proxflow.kernels.resampling import EFFECTIVE_ANCESTORS, Ancestry, squared_sum, sum_by_label

UPDATED, PREDICTED, DECLINED = range(3)
"""How far the last interval got: through its reading, up to that, or nowhere."""
STOP, RESAMPLINGS, LOG, CHECKED, WORK, LAST_WORK, SUBSTEPS = range(7)
"""Places in the `progress`: the next stop, a count, the log likelihood, the belief's `checked_at`, the work of all the
intervals and of the last, and the substeps that a path took for each step of that one.
"""


class Intervals(NamedTuple):
    """The steps from one stop to the next, for K stops."""

    steps: Stretch
    ends: Array
    """K + 1 indices among those."""
    times: Array
    """The K + 1 times at those."""
    noise: Noise
    """The first interval's noise. Each later one has the next key."""
    seeded_rows: Array
    """As `noise.reseed` takes them."""
    growth: int
    """The `round_growth` by which `Ensemble` would cut an interval's steps into rounds."""
    costs: tuple[float, float]
    """The costs of a shared step and of a substep, for one path."""
    most_work: float
    """The work of one interval, past which more threads should take the next."""


class StepChecks(NamedTuple):
    """What `Propagator` asks of each interval. It looks at the leading paths."""

    least_spreads: Array
    rates: tape.Routine
    """The equation's fastest rate, from the states and twice the time."""
    shares: Array
    """The shares of the interval at which that is read: one for each path at either end."""
    most_stiffness: float


class Readings(NamedTuple):
    """The readings of one sensor, with an entry for each stop."""

    are_plain: Array
    """Whether the stop has a whole row of it, and nothing else."""
    function: tape.Routine
    states: int
    """The leading rows of the paths, which that reads."""
    values: Array
    errors: NormalErrors
    predicts: bool


class Thresholds(NamedTuple):
    """The tests of `Degeneracy`, in effective paths. One that does not apply is 0."""

    degenerate: float
    degenerate_first: float
    """This and the next count the first ancestors."""
    restart: float
    resample: float
    few_ancestors: float
    returned: int
    """The leading paths, of which some must have weight."""
    moved: Array
    """The states in which copies must have separated."""
    least_within: float
    recheck_factor: float


class Cloud(NamedTuple):
    """The filter's paths, changed in place."""

    state: Array
    weights: Array
    ancestry: Ancestry
    order: Array
    uniforms: Array
    """A uniform number for each resampling to come."""
    predicted: Array
    """Receives the paths at the end of each interval, in whole blocks."""


class Found(NamedTuple):
    """The loop's results, with an entry for each stop. The `history` has the totals of each record of the steps."""

    logs: Array
    effective: Array
    totals: Array
    """The totals of the measured quantities' moments, before the reading."""
    chances: Array
    history: Array
    posteriors: Array
    """The row of the history for the law after the reading, or −1."""


@kernel(allocates=True)
def run(
    machine: Machine,
    intervals: Intervals,
    checks: StepChecks,
    readings: Readings,
    thresholds: Thresholds,
    cloud: Cloud,
    found: Found,
    progress: Array,
) -> int:
    """From the stop in `progress`, which is left at the first one that is not finished. Returns how far that got."""
    for stop in range(int(progress[STOP]), len(intervals.ends) - 1):
        if progress[LAST_WORK] > intervals.most_work or _has_narrowed(cloud.state, checks):
            return DECLINED
        log = np.zeros((1, m.STATES + 2 * machine.rows))
        if not _predict(machine, intervals, stop, cloud, found.history, log):
            return DECLINED
        if _stiffness(cloud, checks, intervals.times[stop], intervals.times[stop + 1]) > checks.most_stiffness:
            return DECLINED
        _count_work(intervals, stop, log[0], cloud.predicted.shape[1], progress)
        if not (readings.are_plain[stop] and _update(readings, stop, thresholds, cloud, found, progress)):
            return PREDICTED
        if found.posteriors[stop] >= 0:
            size = len(checks.least_spreads)
            moments.add_cloud(cloud.state[:size], cloud.weights, found.history[0, found.posteriors[stop]])
        progress[STOP] += 1
    return UPDATED


@kernel()
def _has_narrowed(state: Array, checks: StepChecks) -> bool:
    count = min(len(checks.shares) // 2, state.shape[1])
    for row, least in enumerate(checks.least_spreads):
        mean = squares = 0.0
        for n in range(count if least else 0):
            mean += state[row, n] / count
        for n in range(count if least else 0):
            squares += (state[row, n] - mean) ** 2
        if squares < count * least**2:
            return True
    return False


@kernel(allocates=True)
def _predict(machine: Machine, intervals: Intervals, stop: int, cloud: Cloud, history: Array, log: Array) -> bool:
    """Returns whether every path got through."""
    key, scale, merged, shared = intervals.noise
    source = Noise(key + np.uint64(stop), scale, merged, shared)
    noise.reseed(cloud.state, source.key, intervals.seeded_rows)
    weights = _in_whole_blocks(cloud)
    tasks = np.zeros((1, 2), np.int64)
    tasks[0, 1] = len(weights) // LANES
    first = intervals.ends[stop]
    count = intervals.ends[stop + 1] - intervals.ends[stop]
    done = 0
    while done < count and log[0, m.ENDING] == m.FINE:
        reached = min(count, intervals.growth * done + 2) if intervals.growth else count
        steps = _part(intervals.steps, first + done, first + reached, done)
        stepping.advance(machine, source, steps, cloud.predicted, weights, tasks, history, log)
        done = reached
    return bool(log[0, m.ENDING] == m.FINE)


@kernel(allocates=True)
def _in_whole_blocks(cloud: Cloud) -> Array:
    """Copies the paths to `predicted`, fills its last block with copies of the last, and returns its weights."""
    count = len(cloud.weights)
    for row in range(len(cloud.state)):
        source = cloud.state[row]
        target = cloud.predicted[row]
        for n in range(count):
            target[n] = source[n]
        for n in range(count, len(target)):
            target[n] = source[count - 1]
    weights = np.zeros(cloud.predicted.shape[1])
    for n in range(count):
        weights[n] = cloud.weights[n]
    return weights


@kernel(allocates=True)
def _part(steps: Stretch, low: int, high: int, number: int) -> Stretch:
    """Some of the steps, of which the first has this number in the noise."""
    values = np.empty((len(steps.values), high - low))
    for row in range(len(values)):
        for step in range(high - low):
            values[row, step] = steps.values[row, low + step]
    marks = steps.records[low:high], steps.traced[low:high]
    return Stretch(number, steps.times[low:high], steps.sizes[low:high], values, *marks, steps.trace, steps.most_rounds)


@kernel(allocates=True)
def _stiffness(cloud: Cloud, checks: StepChecks, start: float, end: float) -> float:
    """The root mean square of the equation's fastest rate, as `Stiffness.between` gives it."""
    if checks.most_stiffness == np.inf:
        return 0.0
    size = len(checks.least_spreads)
    count = min(len(checks.shares) // 2, len(cloud.weights))
    inputs = np.empty((size + 2, 2 * count))
    for row in range(size):
        for n in range(count):
            inputs[row, n] = cloud.state[row, n]
            inputs[row, count + n] = cloud.predicted[row, n]
    for n in range(2 * count):
        inputs[size, n] = inputs[size + 1, n] = start + (end - start) * checks.shares[n]
    rates = np.empty((1, 2 * count))
    tape.evaluate_at(checks.rates, 0, inputs, rates)
    return float(np.sqrt(squared_sum(rates[0]) / (2 * count)))


@kernel()
def _count_work(intervals: Intervals, stop: int, log: Array, lanes: int, progress: Array) -> None:
    steps = (intervals.ends[stop + 1] - intervals.ends[stop]) * lanes
    progress[LAST_WORK] = steps * intervals.costs[0] + log[m.ROUNDS] * LANES * intervals.costs[1]
    progress[WORK] += progress[LAST_WORK]
    progress[SUBSTEPS] = 1 + log[m.SUBSTEPS] / steps


@kernel(allocates=True)
def _update(readings: Readings, stop: int, thresholds: Thresholds, cloud: Cloud, found: Found, progress: Array) -> bool:
    """Returns whether plain weights could take the reading. If not, the cloud is as it was."""
    ancestors = cloud.ancestry.figures[EFFECTIVE_ANCESTORS]
    is_checked = progress[CHECKED] / thresholds.recheck_factor < ancestors <= progress[CHECKED]
    is_due = ancestors <= thresholds.few_ancestors and not is_checked
    if is_due and not _is_diverse(cloud, thresholds):
        return False
    weights = np.empty(len(cloud.weights))
    log = _weigh(readings, stop, cloud, found, weights)
    effective = 1 / squared_sum(weights)
    if not (abs(log) < np.inf and effective >= thresholds.degenerate):
        return False
    resamples = effective < thresholds.resample or not squared_sum(weights[: thresholds.returned]) > 0
    least_first = max(thresholds.degenerate_first, thresholds.restart * resamples)
    first = _effective_first(cloud, weights) if least_first else effective
    if first < least_first:
        return False
    found.logs[stop] = log
    found.effective[stop] = first if thresholds.degenerate_first else effective
    progress[LOG] += log
    progress[CHECKED] = ancestors if is_due else progress[CHECKED]
    _take_over(cloud, weights, resamples, progress)
    return True


@kernel(allocates=True)
def _weigh(readings: Readings, stop: int, cloud: Cloud, found: Found, weights: Array) -> float:
    """Fills in the new weights and the prediction. Returns the reading's log likelihood, or NaN for a hard case."""
    values = readings.values[stop]
    logs = np.empty(len(weights))
    measured = np.empty((len(values), len(weights)))
    tape.evaluate_at(readings.function, stop, cloud.predicted[: readings.states], measured)
    log_likelihoods(measured, values, readings.errors, logs)
    top = -np.inf
    for n in range(len(logs)):
        if not logs[n] > -np.inf:
            return np.nan
        logs[n] = logs[n] if cloud.weights[n] > 0 else -np.inf
        top = max(top, logs[n])
    if readings.predicts:
        if not tail_chances(measured, cloud.weights, values, readings.errors, found.chances[stop]):
            return np.nan
        moments.add_cloud(measured, cloud.weights, found.totals[0, stop])
    return float(resampling.weigh(logs, top, cloud.weights, weights))


@kernel(allocates=True)
def _effective_first(cloud: Cloud, weights: Array) -> float:
    shares = np.empty(len(weights))
    sum_by_label(cloud.ancestry.ancestors[2], weights, shares)
    return float(1 / squared_sum(shares))


@kernel(allocates=True)
def _take_over(cloud: Cloud, weights: Array, resamples: bool, progress: Array) -> None:
    """The predicted paths become the cloud."""
    count = len(weights)
    parents = np.empty(count, np.int64)
    if resamples:
        resampling.resample(weights, cloud.uniforms[int(progress[RESAMPLINGS])], cloud.order, cloud.ancestry, parents)
        progress[RESAMPLINGS] += 1
    for n in range(count):
        cloud.weights[n] = 1 / count if resamples else weights[n]
    for row in range(len(cloud.state)):
        source = cloud.predicted[row]
        target = cloud.state[row]
        for n in range(count):
            target[n] = source[np.uint64(parents[n] if resamples else n)]


@kernel(allocates=True)
def _is_diverse(cloud: Cloud, thresholds: Thresholds) -> bool:
    """Whether the covariance among one ancestor's descendants exceeds `least_within` of the whole, in every direction.

    `Genealogy.within_share` is then over that share too.
    """
    labels = cloud.ancestry.ancestors[0]
    count = len(cloud.weights)
    size = len(thresholds.moved)
    sizes = np.zeros(count)
    groups = 0
    for label in labels:
        groups += sizes[label] == 0
        sizes[label] += 1
    whole = np.empty((size, count))
    within = np.empty((size, count))
    sums = np.empty(count)
    for i, row in enumerate(thresholds.moved):
        points = cloud.predicted[row]
        sum_by_label(labels, points, sums)
        mean = sums.sum() / count
        for n in range(count):
            whole[i, n] = points[n] - mean
            within[i, n] = points[n] - sums[labels[n]] / sizes[labels[n]]
    excess = np.zeros((size, size))
    factors = 1 / max(count - groups, 1), thresholds.least_within / count
    for i in range(size):
        for j in range(i + 1):
            for n in range(count):
                excess[i, j] += factors[0] * within[i, n] * within[j, n] - factors[1] * whole[i, n] * whole[j, n]
    return bool(_is_positive_definite(excess))


@kernel()
def _is_positive_definite(lower: Array) -> bool:
    """Tests it by Gaussian elimination, in place."""
    for k in range(len(lower)):
        if not lower[k, k] > 0:
            return False
        for i in range(k + 1, len(lower)):
            for j in range(k + 1, i + 1):
                lower[i, j] -= lower[i, k] * lower[j, k] / lower[k, k]
    return True
