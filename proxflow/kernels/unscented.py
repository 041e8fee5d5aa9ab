"""The unscented filter of `gaussians/sigma_points.py` over a whole series. Each point has one lane of a block."""

from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.givens import (
    INSTANT,
    KEEP,
    NOW,
    READ,
    WHOLE,
    Beliefs,
    Innovations,
    Readings,
    condition,
    copy_slot,
    dot,
    factor,
    factor_reading,
    join,
    keep,
    largest,
    predict_values,
    squares,
    take_root,
    triangularise,
)
from proxflow.kernels.jit import LANES, REORDERED, aligned_rows, kernel
from proxflow.kernels.sigma_points import REACH
from proxflow.kernels.tape import Numbers, run

PROBES = 64
"""Further points off the axes, which show how far a function is from linear. They measure it to about a quarter."""
STEP_ERROR = 2e-6
"""The error of one step, in standard deviations. The step is then about a third of the equation's time scale."""
SMALL_CHANGE = 0.05
"""One pair of steps may take a whole interval if its noise, as a share of the covariance, and its nonlinearity add up
to less. The Runge-Kutta error sees neither. Simpson's rule misses 4% of the noise that reaches a triple integral."""
FADING = 0.9
"""The share of earlier nonlinearities that is kept at each step, since readings make a filter forget."""
_MOST_TRIES = 2000
"""Further pairs between two times are left to Python, which hears a cancel and says what is wrong."""
_BEFORE = 2
"""The slot of the law that a rejected step goes back to."""
FIRST_KEPT = 3
"""The slot of the first mark."""
NONLINEARITY, SQUARES, LARGEST, STEPS, STOP, TIME = range(6)
"""The running totals: the faded nonlinearity, its sum of squares and its largest; the count of steps; and the times
of the last stop and of the present law."""
_DRIFT, _NOISE, _SENSORS = range(3)


class Tapes(NamedTuple):
    """The tapes of the drift's step, the amplitudes and each sensor. They read the states, the step and the times."""

    code: Array
    bounds: Array
    results: Array
    """The first register of each one's."""
    registers: int
    numbers: Numbers
    noises: int
    is_additive: bool


class Schedule(NamedTuple):
    """The times of the predictions, and what the sensors know beside the states."""

    times: Array
    """At the end of each move."""
    longest: Array
    """The longest step for each, from the time before and from the stop before."""
    breaks: Array
    known: Array
    """For each row: the time, the middle of the step and the columns."""
    periods: Array


class Workspace(NamedTuple):
    """Arrays that the kernel writes over at each step."""

    scores: Array
    """The standard scores of the points, by lane."""
    residuals: Array
    """What a function's linear part leaves over, at each probe."""
    image: Array
    noise: Array
    joint: Array
    halves: Array
    whole: Array
    """These two are the sigma points after two steps, and after one that is twice as long."""


@kernel(allocates=True)
def forward_pass(
    kinds: Array,
    places: Array,
    beliefs: Beliefs,
    all_totals: Array,
    tapes: Tapes,
    schedule: Schedule,
    readings: Readings,
    innovations: Innovations,
    work: Workspace,
) -> bool:
    """Takes steps, each with its place among the moves, the rows or the slots. False if it cannot finish one."""
    r = aligned_rows(2 * tapes.registers, all_totals)
    totals = all_totals[NOW]
    for step in range(len(kinds)):
        place = places[step]
        if kinds[step] == KEEP:
            keep(beliefs, place)
            _copy(totals, all_totals[place])
        elif kinds[step] == READ:
            _read(beliefs, totals, tapes, schedule, readings, place, innovations, work, r)
        elif not _move(beliefs, totals, tapes, schedule, place, kinds[step] == INSTANT, work, r):
            return False
    return True


@kernel()
def _move(
    beliefs: Beliefs,
    totals: Array,
    tapes: Tapes,
    schedule: Schedule,
    index: int,
    is_instant: bool,
    work: Workspace,
    r: Array,
) -> bool:
    """Predicts to the next time. It forks and joins the history's branch by itself."""
    end = schedule.times[index]
    has_branched = totals[TIME] > totals[STOP]
    smooths = beliefs.pasts.shape[1] > 0
    if is_instant and not has_branched:
        copy_slot(beliefs, NOW, WHOLE, True)
    rejoins = has_branched and not is_instant
    nonlinearity = 0.0
    for slot in range(WHOLE if rejoins and not smooths else NOW, (WHOLE if rejoins else NOW) + 1):
        start = totals[TIME if slot == NOW else STOP]
        is_done, nonlinearity = _flow(
            beliefs, slot, totals, tapes, schedule.breaks, start, end, schedule.longest[slot, index], work, r
        )
        if not is_done:
            return False
        totals[LARGEST] = max(totals[LARGEST], nonlinearity)
    if rejoins:
        join(beliefs)
    totals[TIME] = end
    if not is_instant:
        totals[STOP] = end
        _note_nonlinearity(totals, nonlinearity)
    return True


@kernel(inline=True)
def _note_nonlinearity(totals: Array, nonlinearity: float) -> None:
    totals[NONLINEARITY] = np.sqrt((FADING * totals[NONLINEARITY]) ** 2 + nonlinearity**2)
    totals[LARGEST] = max(totals[LARGEST], nonlinearity)
    totals[SQUARES] += nonlinearity * nonlinearity


@kernel(inline=True)
def _flow(
    beliefs: Beliefs,
    slot: int,
    totals: Array,
    tapes: Tapes,
    breaks: Array,
    start: float,
    end: float,
    longest: float,
    work: Workspace,
    r: Array,
) -> tuple[bool, float]:
    """As `UnscentedFlow.predict`. The breaks end with infinity."""
    size = longest = min(end - start, longest)
    by_drift = by_noise = 0.0
    tries = 0
    time = start
    coming = _first_after(breaks, start)
    while time < end:
        time_left = min(breaks[coming], end) - time
        time = min(breaks[coming], end)
        coming += 1
        tries -= 1
        while time_left > 0:
            span = time_left / np.ceil(time_left / size * (1 - 1e-9))
            is_whole = span > 0.501 * (end - start)
            copy_slot(beliefs, slot, _BEFORE, True)
            error, drift, noise, share = _pair(beliefs, slot, tapes, time - time_left, span, is_whole, work, r)
            if error < 0:
                return False, 0.0
            if error <= 2 * STEP_ERROR and (not is_whole or share + drift + noise <= SMALL_CHANGE):
                time_left -= span
                by_drift += drift
                by_noise += noise**2
                totals[STEPS] += 2
            else:
                copy_slot(beliefs, _BEFORE, slot, True)
            if is_whole:
                size = longest = (end - start) / 2
            else:
                growth = 0.9 * (STEP_ERROR / error) ** 0.2 if error > 0 else 4.0 * (error == 0)
                size = min(span * min(max(growth, 0.2), 4.0), longest)
            tries += 1
            if tries > _MOST_TRIES or size < 1e-13 * (end - start):
                return False, 0.0
    return True, by_drift + np.sqrt(by_noise)


@kernel(inline=True)
def _first_after(times: Array, time: float) -> int:
    low = 0
    high = len(times) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if times[middle] > time else (middle + 1, high)
    return low


@kernel(inline=True)
def _pair(
    beliefs: Beliefs, slot: int, tapes: Tapes, time: float, span: float, is_whole: bool, work: Workspace, r: Array
) -> tuple[float, float, float, float]:
    """As `UnscentedFlow._pair`. The error is negative if the noise has no covariance."""
    mean = beliefs.means[slot]
    root = beliefs.roots[slot]
    size = len(mean)
    parts = 1 if is_whole else 2
    error = by_drift = by_noise = share = 0.0
    _fill(r[size + 2], time + span / 2)
    for stage in range(3):
        if stage or not tapes.is_additive:
            _place_points(mean, root, work.scores, r)
        for part in range(max(stage - 1, 0) * parts, stage * parts):
            if not _runge_kutta(tapes, time + part * span / (2 * parts), span / (2 * parts), part % 2 == 1, work, r):
                return np.nan, 0.0, 0.0, 0.0
        _fill(r[size + 1], time + span / 2 * stage)
        for i in range(size):
            if stage:
                mean[i] = _image(r[i], work.scores, work.joint[i], work.residuals[i])
            else:
                _copy(root[i], work.joint[i])
        width = _add_noise(tapes, span * (4 / 6 if stage == 1 else 1 / 6), 2 * size if stage else size, work, r)
        if width < 0:
            return -1.0, 0.0, 0.0, 0.0
        factor(beliefs, work.joint, size, width)
        take_root(beliefs, slot, work.joint, 0, width)
        if stage * parts > 1:
            error = max(error, _step_error(root, work))
        if stage:
            by_drift += np.sqrt(_mahalanobis(mean, root, work.residuals) / PROBES)
            by_noise += 0.0 if tapes.is_additive else _noise_variation(mean, root, tapes, work.residuals, r) * span / 2
        if is_whole:
            share += _mahalanobis(mean, root, work.noise)
            if share > SMALL_CHANGE:
                break
    return error if error < np.inf else np.nan, by_drift, np.sqrt(by_noise), share


@kernel(inline=True)
def _runge_kutta(tapes: Tapes, time: float, step: float, is_second: bool, work: Workspace, r: Array) -> bool:
    """Moves all the points, and returns whether they are finite.

    Spare lanes double the step meanwhile. Beside the first of two steps they take the sigma points through one as long
    as both, and beside the second they go on from the first. With many states, they lie in a second block.
    """
    size, count = work.halves.shape
    first = tapes.results[_DRIFT]
    lane = count + PROBES if 2 * count + PROBES <= LANES else 0
    spare = r[0 if lane else tapes.registers :]
    _fill(r[size], step)
    _fill(r[size + 1], time)
    for i in range(size):
        _copy(work.halves[i] if is_second else r[i, :count], spare[i, lane:])
    for k in range(lane, lane + count):
        spare[size, k] = step if is_second else 2 * step
        spare[size + 1, k] = time
        spare[size + 2, k] = r[size + 2, 0]
    _run(tapes, _DRIFT, r)
    if not lane:
        _run(tapes, _DRIFT, spare)
    bad = 0
    for i in range(size):
        checked = spare[first + i, lane : lane + count]
        _copy(checked if is_second else r[first + i, :count], work.halves[i])
        if not is_second:
            _copy(checked, work.whole[i])
        _copy(r[first + i], r[i])
        for k in range(LANES):
            bad += not abs(r[i, k]) < 1e150
        bad += not squares(checked) < np.inf
    return bad == 0


@kernel(inline=True)
def _step_error(root: Array, work: Workspace) -> float:
    """By step doubling: a fifteenth of the gap between two steps and a long one. Infinite if the root is not finite."""
    error = 0.0
    for i in range(len(root)):
        gap = 0.0
        for k in range(work.halves.shape[1]):
            gap = max(gap, abs(work.halves[i, k] - work.whole[i, k]))
        scale = np.sqrt(squares(root[i])) + 1e-8 * largest(work.halves[i]) + 1e-300
        error = max(error, gap / (15 * scale) if scale < np.inf else np.inf)
    return error


@kernel(inline=True)
def _add_noise(tapes: Tapes, span: float, columns: int, work: Workspace, r: Array) -> int:
    """Puts a root of span·E ggᵀ in `noise`, and after so many columns of `joint`. Returns that one's width, or −1."""
    size, width = work.noise.shape
    first = tapes.results[_NOISE]
    _run(tapes, _NOISE, r)
    if not tapes.is_additive and not _noise_root(r, first, tapes.noises, work.noise):
        return -1
    for i in range(size):
        for j in range(width):
            entry = r[first + i * width + j, 0] if tapes.is_additive else work.noise[i, j]
            work.joint[i, columns + j] = work.noise[i, j] = np.sqrt(span) * entry
    return columns + width


@kernel()
def _noise_root(r: Array, first: int, count: int, root: Array) -> bool:
    """The Cholesky root of E ggᵀ. False if that is not a covariance, as the centre's negative weight allows."""
    size = len(root)
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for k in range(count):
                one = r[first + i * count + k]
                other = r[first + j * count + k]
                entry += (1 - size / REACH**2) * one[0] * other[0] + dot(one[1:], other[1:], 2 * size) / (2 * REACH**2)
            rest = entry - dot(root[i], root[j], j)
            if j < i:
                root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0
                root[j, i] = 0.0
            elif not rest >= -1e-10 * entry:
                return False
            else:
                root[i, i] = np.sqrt(rest) if rest > 1e-13 * entry else 0.0
    return True


@kernel()
def _noise_variation(mean: Array, root: Array, tapes: Tapes, residuals: Array, r: Array) -> float:
    """The mean square, in standard deviations, of the amplitudes at the probes less those at the mean."""
    total = 0.0
    for j in range(tapes.noises):
        for i in range(len(mean)):
            own = r[tapes.results[_NOISE] + i * tapes.noises + j]
            for k in range(PROBES):
                residuals[i, k] = own[2 * len(mean) + 1 + k] - own[0]
        total += _mahalanobis(mean, root, residuals)
    return total / PROBES


@kernel()
def _read(
    beliefs: Beliefs,
    totals: Array,
    tapes: Tapes,
    schedule: Schedule,
    readings: Readings,
    row: int,
    innovations: Innovations,
    work: Workspace,
    r: Array,
) -> None:
    sensor = readings.sensors[row]
    error = readings.errors[readings.forms[row]]
    size = beliefs.means.shape[1]
    values = readings.values[row, : readings.widths[sensor]]
    _place_points(beliefs.means[NOW], beliefs.roots[NOW], work.scores, r)
    for j in range(schedule.known.shape[1]):
        _fill(r[size + 1 + j], schedule.known[row, j])
    _run(tapes, _SENSORS + sensor, r)
    for i in range(len(values)):
        measured = r[tapes.results[_SENSORS + sensor] + i]
        period = schedule.periods[sensor, i]
        for k in range(1, LANES if period else 0):
            measured[k] -= period * np.rint((measured[k] - measured[0]) / period)
        mean = _image(measured, work.scores, work.image[i], work.residuals[i])
        turns = np.rint((values[i] - mean) / period) if period and not np.isnan(values[i]) else 0.0
        innovations.means[row, i] = mean + period * turns
    if predict_values(innovations, row, work.image, 2 * size, values, error, readings.gates[sensor]):
        _note_nonlinearity(totals, _reading_nonlinearity(values, error, work.residuals, work.joint))
        factor_reading(beliefs, work.joint, work.image, 2 * size, values, error)
        condition(beliefs, innovations, row, work.joint, values, 2 * size + len(values))


@kernel(inline=True)
def _reading_nonlinearity(values: Array, error: Array, residuals: Array, root: Array) -> float:
    """The root mean square of the residuals of the given values, in the standard deviations of their errors."""
    given = 0
    total = 0.0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            _copy(error[i, : len(values)], root[given])
            _copy(residuals[i], residuals[given])
            given += 1
    triangularise(root, given, given, len(values))
    for i in range(given):
        total += _whiten(residuals, i, root[i], root[i, i])
    return np.sqrt(total / PROBES)


@kernel()
def _mahalanobis(mean: Array, root: Array, columns: Array) -> float:
    """The sum of the columns' squared Mahalanobis lengths. It writes over them."""
    total = 0.0
    for i in range(len(mean)):
        total += _whiten(columns, i, root[i], root[i, i] + 1e-9 * largest(root[i]) + 1e-12 * abs(mean[i]) + 1e-150)
    return total


@kernel(REORDERED)
def _whiten(columns: Array, i: int, lower: Array, pivot: float) -> float:
    """One row of a forward substitution, in place. Returns its sum of squares."""
    own = columns[i]
    for j in range(i):
        earlier = columns[j]
        entry = lower[j]
        for k in range(len(own)):
            own[k] -= entry * earlier[k]
    scale = 1 / pivot
    total = 0.0
    for k in range(len(own)):
        own[k] *= scale
        total += own[k] * own[k]
    return total


@kernel()
def _image(values: Array, scores: Array, image: Array, residuals: Array) -> float:
    """As `image_of`, for one function. It returns the mean, and fills `image` with the slopes and then the noise."""
    size = len(scores)
    centre = values[0]
    shift = 0.0
    for j in range(size):
        above = values[1 + j] - centre
        below = values[1 + size + j] - centre
        curvature = (above + below) / (2 * REACH**2)
        image[j] = (above - below) / (2 * REACH)
        image[size + j] = curvature * np.sqrt(REACH**2 - 1)
        shift += curvature
    probed = values[2 * size + 1 :]
    for k in range(PROBES):
        residuals[k] = probed[k] - centre - shift
    for j in range(size):
        probes = scores[j, 2 * size + 1 :]
        slope = image[j]
        for k in range(PROBES):
            residuals[k] -= slope * probes[k]
    return centre + shift


@kernel()
def _place_points(mean: Array, root: Array, scores: Array, r: Array) -> None:
    for i in range(len(mean)):
        points = r[i]
        _fill(points, mean[i])
        for j in range(len(mean)):
            entry = root[i, j]
            if entry != 0:
                own = scores[j]
                for k in range(LANES):
                    points[k] += entry * own[k]


@kernel(inline=True)
def _run(tapes: Tapes, tape: int, r: Array) -> None:
    run(tapes.code[tapes.bounds[tape] : tapes.bounds[tape + 1]], r, tapes.numbers)


@kernel(inline=True)
def _fill(row: Array, value: float) -> None:
    for k in range(LANES):
        row[k] = value


@kernel(inline=True)
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]
