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
    Found,
    Rows,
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
"""Further points off the axes, which show how far a function is from linear."""
STEP_ERROR = 2e-6
"""Of one step, in standard deviations. The step is then about a third of the equation's time scale."""
FEWEST_PAIRS = 2
"""Of steps, between two times."""
FADING = 0.9
"""Of earlier departures, at each step."""
_MOST_TRIES = 2000
"""Between two times. More are left to Python, which hears a cancel and says what is wrong."""
_BEFORE, FIRST_KEPT = 2, 3
"""Slots: of the law that a step may go back to, and of the first mark."""
DEPARTURE, SQUARES, WORST, STEPS, STOP, TIME = range(6)
"""In a tally. The last two are the times of the last stop and of the present law."""
_DRIFT, _NOISE, _SENSORS = range(3)


class Tapes(NamedTuple):
    """Of the drift's step, the amplitudes and each sensor. They read the states, the step and then what is known."""

    code: Array
    bounds: Array
    results: Array
    """The first register of each one's."""
    registers: int
    numbers: Numbers
    noises: int
    is_additive: bool


class Course(NamedTuple):
    times: Array
    """At the end of each move."""
    longest: Array
    """Steps for each, from the time before and from the stop before."""
    breaks: Array
    known: Array
    """For each row: the time, the middle of the step and the columns."""
    periods: Array


class Space(NamedTuple):
    """To work in."""

    scores: Array
    """Of the points, by lane."""
    left: Array
    """What a function's linear part leaves over, at each probe."""
    image: Array
    noise: Array
    joint: Array


@kernel(allocates=True)
def sweep(
    kinds: Array,
    places: Array,
    beliefs: Beliefs,
    tallies: Array,
    tapes: Tapes,
    course: Course,
    rows: Rows,
    found: Found,
    space: Space,
) -> bool:
    """Takes steps, each with its place among the moves, the rows or the slots. False if it cannot finish one."""
    r, tally = aligned_rows(tapes.registers, tallies), tallies[NOW]
    for step in range(len(kinds)):
        place = places[step]
        if kinds[step] == KEEP:
            keep(beliefs, place)
            tallies[place, DEPARTURE], tallies[place, SQUARES] = tally[DEPARTURE], tally[SQUARES]
        elif kinds[step] == READ:
            _read(beliefs, tally, tapes, course, rows, place, found, space, r)
        elif not _move(beliefs, tally, tapes, course, place, kinds[step] == INSTANT, space, r):
            return False
    return True


@kernel()
def _move(
    beliefs: Beliefs, tally: Array, tapes: Tapes, course: Course, index: int, is_instant: bool, space: Space, r: Array
) -> bool:
    """It forks and joins by itself."""
    end, has_branched, smooths = course.times[index], tally[TIME] > tally[STOP], beliefs.pasts.shape[1] > 0
    if is_instant and not has_branched:
        copy_slot(beliefs, NOW, WHOLE, True)
    rejoins, departure = has_branched and not is_instant, 0.0
    for slot in range(WHOLE if rejoins and not smooths else NOW, (WHOLE if rejoins else NOW) + 1):
        start = tally[TIME if slot == NOW else STOP]
        is_done, departure = _flow(
            beliefs, slot, tally, tapes, course.breaks, start, end, course.longest[slot, index], space, r
        )
        if not is_done:
            return False
        tally[WORST] = max(tally[WORST], departure)
    if rejoins:
        join(beliefs)
    tally[TIME] = end
    if not is_instant:
        tally[STOP] = end
        _depart(tally, departure)
    return True


@kernel(inline=True)
def _depart(tally: Array, departure: float) -> None:
    tally[DEPARTURE], tally[WORST] = np.hypot(FADING * tally[DEPARTURE], departure), max(tally[WORST], departure)
    tally[SQUARES] += departure * departure


@kernel(inline=True)
def _flow(
    beliefs: Beliefs,
    slot: int,
    tally: Array,
    tapes: Tapes,
    breaks: Array,
    start: float,
    end: float,
    longest: float,
    space: Space,
    r: Array,
) -> tuple[bool, float]:
    """As `SigmaFlow.predict`. The breaks end with infinity."""
    size = longest = min((end - start) / FEWEST_PAIRS, longest)
    departure, roughness, time, coming, tries = 0.0, 0.0, start, _first_after(breaks, start), 0
    while time < end:
        last = min(breaks[coming], end)
        left, time, coming, tries = last - time, last, coming + 1, tries - 1
        while left > 0:
            pair = left / np.ceil(left / size * (1 - 1e-9))
            copy_slot(beliefs, slot, _BEFORE, True)
            error, bent, rough = _pair(beliefs, slot, tapes, last - left, pair, space, r)
            if error <= 2 * STEP_ERROR:
                left, departure, roughness = left - pair, departure + bent, np.hypot(roughness, rough)
                tally[STEPS] += 2
            else:
                copy_slot(beliefs, _BEFORE, slot, True)
            growth = 0.9 * (STEP_ERROR / error) ** 0.2 if error > 0 else 4.0 * (error == 0)
            size, tries = min(pair * min(max(growth, 0.2), 4.0), longest), tries + 1
            if error < 0 or tries > _MOST_TRIES or size < 1e-13 * (end - start):
                return False, 0.0
    return True, departure + roughness


@kernel(inline=True)
def _first_after(times: Array, time: float) -> int:
    low, high = 0, len(times) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if times[middle] > time else (middle + 1, high)
    return low


@kernel(inline=True)
def _pair(
    beliefs: Beliefs, slot: int, tapes: Tapes, time: float, span: float, space: Space, r: Array
) -> tuple[float, float, float]:
    """As `SigmaFlow._pair`. The error is negative if the noise has no covariance."""
    mean, root, first = beliefs.means[slot], beliefs.roots[slot], tapes.results[_DRIFT]
    size, error, bent, rough = len(mean), 0.0, 0.0, 0.0
    _fill(r[size], span / 2)
    _fill(r[size + 1], time)
    _fill(r[size + 2], time + span / 2)
    for stage in range(3):
        columns = 2 * size if stage else size
        if stage or not tapes.is_additive:
            _spread(mean, root, space.scores, r)
        if stage:
            _run(tapes, _DRIFT, r)
            _fill(r[size + 1], time + span / 2 * stage)
        for i in range(size):
            if stage:
                mean[i] = _image(r[first + i], space.scores, space.joint[i], space.left[i])
                _copy(r[first + i], r[i])
            else:
                _copy(root[i], space.joint[i])
        if not np.isfinite(dot(mean, mean, size)):
            return np.nan, 0.0, 0.0
        width = _add_noise(tapes, span * (4 / 6 if stage == 1 else 1 / 6), columns, space, r)
        if width < 0:
            return -1.0, 0.0, 0.0
        factor(beliefs, space.joint, size, width)
        take_root(beliefs, slot, space.joint, 0, width)
        if stage:
            error = max(_step_error(root, r, first), error)
            if error == np.inf:
                return np.nan, 0.0, 0.0
            bent += np.sqrt(_in_spreads(mean, root, space.left))
            rough += 0.0 if tapes.is_additive else _roughness(mean, root, tapes, space.left, r) * span / 2
    return error, bent, np.sqrt(rough)


@kernel(inline=True)
def _step_error(root: Array, r: Array, first: int) -> float:
    """From the gap between two half steps and a whole one. Infinite if any point is not finite."""
    size, error, total = len(root), 0.0, 0.0
    for i in range(size):
        halves, whole = r[first + i], r[first + size + i]
        gap = reach = 0.0
        for k in range(2 * size + 1 + PROBES):
            gap, reach = max(gap, abs(halves[k] - whole[k])), max(reach, abs(halves[k]))
        spread = np.sqrt(squares(root[i]))
        total += spread + _product(halves, whole, 2 * size + 1 + PROBES)
        error = max(error, gap / (spread + 1e-8 * reach + 1e-300) / 15)
    return error if np.isfinite(total) else np.inf


@kernel(inline=True)
def _add_noise(tapes: Tapes, span: float, columns: int, space: Space, r: Array) -> int:
    """Puts a root of span·E ggᵀ after so many columns of the joint array. Returns its width, or −1 if there is none."""
    size, count, first = len(space.noise), tapes.noises, tapes.results[_NOISE]
    _run(tapes, _NOISE, r)
    if not tapes.is_additive and not _noise_root(r, first, count, space.noise):
        return -1
    width, scale = count if tapes.is_additive else size, np.sqrt(span)
    for i in range(size):
        for j in range(width):
            space.joint[i, columns + j] = scale * (
                r[first + i * count + j, 0] if tapes.is_additive else space.noise[i, j]
            )
    return columns + width


@kernel()
def _noise_root(r: Array, first: int, count: int, root: Array) -> bool:
    """Cholesky's, of the mean over the sigma points. False if that is not a covariance, as a negative weight allows."""
    size = len(root)
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for k in range(count):
                one, other = r[first + i * count + k], r[first + j * count + k]
                entry += (1 - size / REACH**2) * one[0] * other[0] + dot(one[1:], other[1:], 2 * size) / (2 * REACH**2)
            rest = entry - dot(root[i], root[j], j)
            if j < i:
                root[i, j] = rest / root[j, j] if root[j, j] > 0 else 0.0
            elif not rest >= -1e-10 * entry:
                return False
            else:
                root[i, i] = np.sqrt(rest) if rest > 1e-13 * entry else 0.0
    return True


@kernel()
def _roughness(mean: Array, root: Array, tapes: Tapes, left: Array, r: Array) -> float:
    """The mean square, in standard deviations, of the amplitudes at the probes less those at the mean."""
    total = 0.0
    for j in range(tapes.noises):
        for i in range(len(mean)):
            own = r[tapes.results[_NOISE] + i * tapes.noises + j]
            for k in range(PROBES):
                left[i, k] = own[2 * len(mean) + 1 + k] - own[0]
        total += _in_spreads(mean, root, left)
    return total


@kernel()
def _read(
    beliefs: Beliefs,
    tally: Array,
    tapes: Tapes,
    course: Course,
    rows: Rows,
    row: int,
    found: Found,
    space: Space,
    r: Array,
) -> None:
    sensor, error, size = rows.sensors[row], rows.errors[rows.forms[row]], beliefs.means.shape[1]
    values = rows.values[row, : rows.widths[sensor]]
    _spread(beliefs.means[NOW], beliefs.roots[NOW], space.scores, r)
    for j in range(course.known.shape[1]):
        _fill(r[size + 1 + j], course.known[row, j])
    _run(tapes, _SENSORS + sensor, r)
    for i in range(len(values)):
        measured, period = r[tapes.results[_SENSORS + sensor] + i], course.periods[sensor, i]
        for k in range(1, LANES if period else 0):
            measured[k] -= period * np.rint((measured[k] - measured[0]) / period)
        mean = _image(measured, space.scores, space.image[i], space.left[i])
        turns = np.rint((values[i] - mean) / period) if period and not np.isnan(values[i]) else 0.0
        found.means[row, i] = mean + period * turns
    if predict_values(found, row, space.image, 2 * size, values, error, rows.gates[sensor]):
        _depart(tally, _bend(values, error, space.left, space.joint))
        factor_reading(beliefs, space.joint, space.image, 2 * size, values, error)
        condition(beliefs, found, row, space.joint, values, 2 * size + len(values))


@kernel(inline=True)
def _bend(values: Array, error: Array, left: Array, root: Array) -> float:
    """The root mean square of what is left over of the given values, in the standard deviations of their errors."""
    given, total = 0, 0.0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            _copy(error[i, : len(values)], root[given])
            _copy(left[i], left[given])
            given += 1
    triangularise(root, given, given, len(values))
    for i in range(given):
        total += _whiten(left, i, root[i], root[i, i])
    return np.sqrt(total)


@kernel()
def _in_spreads(mean: Array, root: Array, left: Array) -> float:
    """The mean square of the columns' lengths, in the Gaussian's own standard deviations."""
    total = 0.0
    for i in range(len(mean)):
        total += _whiten(left, i, root[i], root[i, i] + 1e-9 * largest(root[i]) + 1e-12 * abs(mean[i]) + 1e-150)
    return total


@kernel(REORDERED)
def _whiten(left: Array, i: int, lower: Array, pivot: float) -> float:
    """One row of a forward substitution, in place. Returns its mean square."""
    own, total, scale = left[i], 0.0, 1 / pivot
    for j in range(i):
        earlier, share = left[j], lower[j]
        for k in range(PROBES):
            own[k] -= share * earlier[k]
    for k in range(PROBES):
        own[k] *= scale
        total += own[k] * own[k]
    return total / PROBES


@kernel()
def _image(values: Array, scores: Array, image: Array, left: Array) -> float:
    """As `image_of`, for one function. It returns the mean, and fills `image` with the slopes and then the noise."""
    size, centre, shift = len(scores), values[0], 0.0
    for j in range(size):
        above, below = values[1 + j] - centre, values[1 + size + j] - centre
        bend = (above + below) / (2 * REACH**2)
        image[j], image[size + j], shift = (above - below) / (2 * REACH), bend * np.sqrt(REACH**2 - 1), shift + bend
    probed = values[2 * size + 1 :]
    for k in range(PROBES):
        left[k] = probed[k] - centre - shift
    for j in range(size):
        probes, slope = scores[j, 2 * size + 1 :], image[j]
        for k in range(PROBES):
            left[k] -= slope * probes[k]
    return centre + shift


@kernel()
def _spread(mean: Array, root: Array, scores: Array, r: Array) -> None:
    for i in range(len(mean)):
        points = r[i]
        _fill(points, mean[i])
        for j in range(len(mean)):
            if root[i, j] != 0:
                entry, own = root[i, j], scores[j]
                for k in range(LANES):
                    points[k] += entry * own[k]


@kernel(inline=True)
def _run(tapes: Tapes, tape: int, r: Array) -> None:
    run(tapes.code[tapes.bounds[tape] : tapes.bounds[tape + 1]], r, tapes.numbers)


@kernel(REORDERED)
def _product(one: Array, other: Array, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    return total


@kernel(inline=True)
def _fill(row: Array, value: float) -> None:
    for k in range(LANES):
        row[k] = value


@kernel(inline=True)
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]
