"""The time on a plot: as an axis, and in titles. A dated result is drawn on its dates."""

from collections.abc import Sequence
from datetime import UTC, timedelta

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from api_schemas.dates import UNITS
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution
from proxflow.plots.sheet import label, padded
from proxflow.plots.text import time_labels

_YEARS = dates.date2num(np.array(["0001-01-02", "9999-12-30"], "datetime64[D]"))
"""Matplotlib fails on an axis that runs past these."""


def places(result: Solution, times: Array) -> Array:
    """Where times lie on the axis. Dates are Matplotlib's own numbers, so that a user's dated data fall in place."""
    if (axis := result.time_axis) is None:
        return times
    return np.asarray(dates.date2num(axis.origin) + times * (UNITS[axis.unit] / timedelta(days=1)))


def set_time_axis(axes: Axes, result: Solution, times: Array, pad: bool = True) -> None:
    """Spans these times."""
    shown = places(result, times)
    if (axis := result.time_axis) is None:
        axes.set_xlim(padded(shown) if pad else (shown.min(), shown.max()))
        return
    margin = 0.05 * np.ptp(shown) * pad if np.ptp(shown) else UNITS[axis.unit] / timedelta(days=1)
    zone = axis.origin.tzinfo or UTC
    axes.set_xlim(*np.clip([shown.min() - margin, shown.max() + margin], *_YEARS))
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def label_time_axis(axes: Axes, result: Solution) -> None:
    axis = result.time_axis
    label(axes, x="t" if axis is None else axis.origin.tzname() or "date")


def time_titles(result: Solution, indices: Sequence[int]) -> list[str]:
    """Of the output times with these indices."""
    times = result.times[list(indices)].tolist()
    return result.time_axis.labels(times) if result.time_axis else time_labels(times)
