"""The law of each value that an event records."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from api_schemas.result import Recorded
from proxflow.common.arrays import Array
from proxflow.errors import UnavailableError
from proxflow.outputs.formats.study_text import percent
from proxflow.outputs.solution import Solution
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, NAVY, ORANGE, label, omitted, padded, remark

_MOST_VALUES = 24
_MOST_BARS = 50
_MOST_LEVELS = 7
_TAIL = 0.002
"""This mass is left off each end of a histogram, so that no outlier sets its range."""


def draw(order: Order) -> Figure:
    order.refuse("recorded", "states", "times")
    result = order.result
    values = [(name, key, one) for name, event in result.events.items() for key, one in event.recorded.items()]
    if not values:
        raise UnavailableError("This result has no recorded values. An event needs a `record`.")
    shown = values[:_MOST_VALUES]
    legend = list[Any]()
    figure, grid = order.panels(len(shown), aspect=0.55 if len(shown) == 1 else 0.72)
    for axes, (name, key, one) in zip(grid, shown, strict=True):
        legend += _draw_value(axes, result, one)
        label(
            axes, key, "density" * bool(axes.patches), f"at {name}, on {100 * result.events[name].probability[-1]:.4g}%"
        )
    notes = [
        "Over the share of the paths on which each event fired. Bars are of the returned paths, without the far tails, "
        "and lines of the whole ensemble.",
        omitted(len(shown), len(values), "recorded values"),
    ]
    return order.finish(figure, "Recorded values", notes, legend)


def _draw_value(axes: Axes, result: Solution, one: Recorded) -> list[Any]:
    """Returns the entries of the legend."""
    if np.isnan(one.value):
        remark(axes, "It happens on no path.")
        return []
    fired = ~np.isnan(one.points) & (result.weights[-1] > 0)
    entries = [axes.axvline(one.value, color=ORANGE, linewidth=1.7, label="mean")]
    ends = [one.value, *_draw_bars(axes, one.points[fired], result.weights[-1, fired])]
    if one.quantiles is not None and result.quantile_levels is not None and 0 < len(one.quantiles) <= _MOST_LEVELS:
        name = f"quantiles {', '.join(map(percent, np.sort(result.quantile_levels)))}"
        entries += [axes.axvline(value, color=NAVY, linewidth=1, linestyle="--", label=name) for value in one.quantiles]
        ends += list(one.quantiles)
    axes.set_xlim(padded(np.array(ends)))
    return entries


def _draw_bars(axes: Axes, values: Array, weights: Array) -> list[float]:
    """Returns their ends. There are none without spread."""
    if not len(values) or not np.ptp(values) > 1e-9 * np.abs(values).max():
        axes.set_yticks([])
        return []
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    low, high = (low, high) if high - low > 1e-9 * abs(high) else (values.min(), values.max())
    edges = np.linspace(low, high, min(int(3 * len(values) ** (1 / 3)), _MOST_BARS) + 1)
    heights = np.histogram(values, edges, weights=weights / weights.sum())[0] / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=BLUE, alpha=0.6)
    return [low, high]
