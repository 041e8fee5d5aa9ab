"""Tells from a filter's innovations that readings were surprising, or that it has lost the track.

These are the usual tests of consistency (Bar-Shalom, Li and Kirubarajan, 2001, section 5.4). Where the model is right,
the normalised innovation squared, νᵀS⁻¹ν, has a χ² law, and the innovations have the mean 0.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from proxflow.common.arrays import Array
from proxflow.sequential.filters.base import Innovation
from proxflow.sequential.readings import GaussianReading

_FALSE_ALARMS = 1e-3
"""The chance of each kind of alarm in a whole job, where the model is right."""
_LARGEST_CHANCE = 1e-4
"""A surprise at one reading has at most this chance, so that a chain of one-step jobs seldom warns."""
_CLIP = 3.0
"""Residuals count up to this size, so that one outlier cannot pass for a lost track."""
_SHORTEST_WINDOW = 4
"""Windows double from this length. A shorter one of clipped residuals could hardly ever be bad."""
_OFFSET = 0.06
"""The most by which the mean of a small count's residuals misses 0, where the model is right."""
_SHORTEST_RUN = 3
"""So many readings in a row that the law cannot explain are a sign. Heavy tails give shorter runs by chance."""


def surprise_limits(readings: int, width: int) -> Array:
    """The χ² quantiles for a reading of 1, 2 … values."""
    return chdtri(np.arange(1, width + 1), min(_FALSE_ALARMS / readings, _LARGEST_CHANCE))


def surprise(innovation: Innovation) -> float:
    """For a Gaussian it is the squared distance from the prediction. It also sees the gap between two modes."""
    if innovation.prediction is None:
        return innovation.shift**2
    if not isinstance(innovation.reading, GaussianReading) or innovation.reading.is_exact:
        return float(np.max(innovation.prediction.residuals[innovation.reading.given] ** 2))
    given = innovation.reading.given
    covariance = innovation.prediction.covariance
    if len(given) == 1:  # The commonest, for which LAPACK would take a fifth of a compiled reading's time.
        return -2 * innovation.log_likelihood - float(np.log(2 * np.pi * covariance[0, 0]))
    covariance = covariance if given.all() else covariance[given][:, given]
    return -2 * innovation.log_likelihood - float(np.linalg.slogdet(2 * np.pi * covariance)[1])


def first_bad_window(residuals: Array) -> int | None:
    """The row at which K×m residuals first stop being standard normal, by their sums and squares over windows."""
    count, width = residuals.shape
    lengths = [length for power in range(24) if (length := _SHORTEST_WINDOW * 2**power) <= count]
    chance = _FALSE_ALARMS / (width * count * max(len(lengths), 1))
    found = []
    for column in residuals.T:
        rows = np.flatnonzero(~np.isnan(column))
        clipped = column[rows].clip(-_CLIP, _CLIP)
        sums, squares = (np.r_[0, np.cumsum(part)] for part in (clipped, clipped**2))
        for length in lengths:
            drifts = np.abs(sums[length:] - sums[:-length]) > _OFFSET * length - ndtri(chance / 2) * np.sqrt(length)
            bad = drifts | (squares[length:] - squares[:-length] > chdtri(length, chance))
            for first in np.flatnonzero(bad)[:1]:  # The shortest window may begin before a sudden loss.
                wild = np.argmax(np.abs(clipped[first : first + _SHORTEST_WINDOW]) == _CLIP)
                found.append((int(rows[first + length - 1]), int(rows[first + wild])))
    return min(found)[1] if found else None


def runs(flags: Array) -> Array:
    """A row of the indices at which they turn true, and one of those at which they turn false again."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T


def first_bad_run(conflicts: Array) -> int | None:
    """The row that begins a run of conflicts which is too long to be chance, by how often they occur elsewhere."""
    starts, ends = runs(conflicts)
    lengths = ends - starts
    elsewhere = (conflicts.sum() - lengths + 0.05) / (len(conflicts) - lengths + 1)
    bad = (lengths >= _SHORTEST_RUN) & ((len(conflicts) - lengths + 1) * elsewhere**lengths < _FALSE_ALARMS)
    return int(starts[bad][0]) if bad.any() else None
