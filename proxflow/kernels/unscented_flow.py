"""The prediction of the compiled unscented filter, in Runge-Kutta steps that it sizes itself."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.givens import (
    Beliefs,
    copy_slot,
    dot,
    factor,
    largest,
    squares,
    take_root,
)
from proxflow.kernels.jit import LANES, kernel
from proxflow.kernels.sigma_points import REACH
from proxflow.kernels.unscented_points import (
    DRIFT,
    NOISE,
    PROBES,
    Tapes,
    Workspace,
    copy,
    fill,
    place_points,
    run_tape,
    summarise,
    whiten,
)

STEP_ERROR = 2e-6
"""The error of one step, in standard deviations. The step is then about a third of the equation's time scale."""
SMALL_CHANGE = 0.05
"""One pair of steps may take a whole interval if its noise, as a share of the covariance, and its nonlinearity add up
to less. The Runge-Kutta error sees neither. Simpson's rule misses 4% of the noise that reaches a triple integral."""
_MOST_TRIES = 2000
"""Further pairs between two times are left to Python, which hears a cancel and says what is wrong."""
_BEFORE = 2
"""The slot of the law that a rejected step goes back to."""


@kernel(inline=True)
def predict(
    beliefs: Beliefs,
    slot: int,
    tapes: Tapes,
    breaks: Array,
    start: float,
    end: float,
    longest: float,
    work: Workspace,
    r: Array,
) -> tuple[int, float]:
    """As `UnscentedFlow.predict`. Returns the steps, or −1, and the nonlinearity. The breaks end with infinity."""
    size = longest = min(end - start, longest)
    by_drift = by_noise = 0.0
    steps = tries = 0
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
                return -1, 0.0
            if error <= 2 * STEP_ERROR and (not is_whole or share + drift + noise <= SMALL_CHANGE):
                time_left -= span
                by_drift += drift
                by_noise += noise**2
                steps += 2
            else:
                copy_slot(beliefs, _BEFORE, slot, True)
            if is_whole:
                size = longest = (end - start) / 2
            else:
                growth = 0.9 * (STEP_ERROR / error) ** 0.2 if error > 0 else 4.0 * (error == 0)
                size = min(span * min(max(growth, 0.2), 4.0), longest)
            tries += 1
            if tries > _MOST_TRIES or size < 1e-13 * (end - start):
                return -1, 0.0
    return steps, by_drift + np.sqrt(by_noise)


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
    fill(r[size + 2], time + span / 2)
    for stage in range(3):
        if stage or not tapes.is_additive:
            place_points(mean, root, work.scores, r)
        for part in range(max(stage - 1, 0) * parts, stage * parts):
            if not _runge_kutta(tapes, time + part * span / (2 * parts), span / (2 * parts), part % 2 == 1, work, r):
                return np.nan, 0.0, 0.0, 0.0
        fill(r[size + 1], time + span / 2 * stage)
        for i in range(size):
            if stage:
                mean[i] = summarise(r[i], work.scores, work.joint[i], work.residuals[i])
            else:
                copy(root[i], work.joint[i])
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
    first = tapes.results[DRIFT]
    lane = count + PROBES if 2 * count + PROBES <= LANES else 0
    spare = r[0 if lane else tapes.registers :]
    fill(r[size], step)
    fill(r[size + 1], time)
    for i in range(size):
        copy(work.halves[i] if is_second else r[i, :count], spare[i, lane:])
    for k in range(lane, lane + count):
        spare[size, k] = step if is_second else 2 * step
        spare[size + 1, k] = time
        spare[size + 2, k] = r[size + 2, 0]
    run_tape(tapes, DRIFT, r)
    if not lane:
        run_tape(tapes, DRIFT, spare)
    bad = 0
    for i in range(size):
        checked = spare[first + i, lane : lane + count]
        copy(checked if is_second else r[first + i, :count], work.halves[i])
        if not is_second:
            copy(checked, work.whole[i])
        copy(r[first + i], r[i])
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
    first = tapes.results[NOISE]
    run_tape(tapes, NOISE, r)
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
            own = r[tapes.results[NOISE] + i * tapes.noises + j]
            for k in range(PROBES):
                residuals[i, k] = own[2 * len(mean) + 1 + k] - own[0]
        total += _mahalanobis(mean, root, residuals)
    return total / PROBES


@kernel()
def _mahalanobis(mean: Array, root: Array, columns: Array) -> float:
    """The sum of the columns' squared Mahalanobis lengths. It writes over them."""
    total = 0.0
    for i in range(len(mean)):
        total += whiten(columns, i, root[i], root[i, i] + 1e-9 * largest(root[i]) + 1e-12 * abs(mean[i]) + 1e-150)
    return total
