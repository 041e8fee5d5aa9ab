"""Each event: the chance that it has happened by each time, and when it first does."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from api_schemas.result import EventRecord
from proxflow.errors import UnavailableError
from proxflow.outputs.solution import Solution
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, NAVY, ORANGE, label, omitted, remark
from proxflow.plots.time_axis import label_time_axis, places, set_time_axis

_MOST_EVENTS = 6
_MOST_MARKERS = 30
_BARS = 40
_RARE = 1e-4
_SHOWN = 0.999
"""Of the first times, within the histogram's span."""


def draw(order: Order) -> Figure:
    result = order.result
    axis = order.result.time_axis
    order.refuse("events", "states", "times")
    if not result.events:
        raise UnavailableError("This result has no events. The model needs `events`, or an absorbing wall.")
    shown = list(result.events.items())[:_MOST_EVENTS]
    figure, grid = order.panels(2 * len(shown), 2, aspect=0.66 if len(shown) == 1 else 0.48)
    for row, (name, event) in enumerate(shown):
        _draw_chance(grid[2 * row], result, event)
        _draw_first_times(grid[2 * row + 1], result, event)
        label(grid[2 * row], y="chance by then" if axis else "chance by t", title=name)
        label(grid[2 * row + 1], y=f"first times per {axis.unit}" if axis else "density of first time", title=name)
    for axes in grid[-2:]:
        label_time_axis(axes, result)
    legend = [
        Line2D([], [], color=NAVY, linewidth=1.7, label="has happened"),
        Line2D([], [], color=ORANGE, marker="o", markersize=3.5, linestyle="", label="at an output, ± 2 s.e."),
        Patch(color=BLUE, alpha=0.6, label="first happens"),
    ]
    source = "the grid" if result.diagnostics.get("estimator") == "grid" else "the whole ensemble"
    notes = [
        f"From {source}. The area of the bars is the chance that the event happens.",
        omitted(len(shown), len(result.events), "events"),
    ]
    return order.finish(figure, "Events", notes, legend)


def _draw_chance(axes: Axes, result: Solution, event: EventRecord) -> None:
    times = event.curve.times
    margin = 2 * event.probability_stderr
    axes.plot(places(result, times), event.curve.probability, color=NAVY, linewidth=1.7)
    if len(result.times) <= _MOST_MARKERS:
        outputs = places(result, result.times)
        axes.errorbar(outputs, event.probability, margin, fmt="o", color=ORANGE, markersize=3.5, linewidth=1.2)
    top = (event.probability + margin).max() or 1.0
    axes.set(ylim=(-0.02 * top, 1.06 * top))
    set_time_axis(axes, result, times)
    axes.yaxis.set_major_formatter(PercentFormatter(1) if top > _RARE else StrMethodFormatter("{x:.2g}"))


def _draw_first_times(axes: Axes, result: Solution, event: EventRecord) -> None:
    times = event.curve.times
    chances = event.curve.probability
    if chances[-1] == chances[0]:
        remark(axes, f"It happens {'only at the start' if chances[0] else 'on no path'}.")
        return
    # An event that comes early on every path gets the width of the panel for that time.
    last = max(int(np.searchsorted(chances, chances[0] + _SHOWN * (chances[-1] - chances[0]))), min(10, len(times) - 1))
    edges = np.unique(np.linspace(0, last, _BARS + 1).round().astype(int))
    heights = np.diff(chances[edges]) / np.diff(times[edges])
    axes.stairs(heights, places(result, times[edges]), fill=True, color=BLUE, alpha=0.6)
    set_time_axis(axes, result, times[edges])
