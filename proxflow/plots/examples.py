"""Paths on which a rare event happened, beside the plain law."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from api_schemas.result import Examples
from proxflow.errors import UnavailableError
from proxflow.outputs.solution import Solution
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, NAVY, ORANGE, label, omitted
from proxflow.plots.time_axis import label_time_axis, places, set_time_axis

_MOST_EVENTS = 3


def draw(order: Order) -> Figure:
    order.refuse("examples", "times")
    result = order.result
    rare = [(name, event, event.examples) for name, event in result.events.items() if event.examples]
    if not rare:
        raise UnavailableError(
            "This result has no example paths. Those come with `precision` on an event that is rare."
        )
    panels = [(*one, state) for one in rare[:_MOST_EVENTS] for state in order.states]
    figure, grid = order.panels(len(panels), aspect=0.55 if len(panels) == 1 else 0.68)
    for axes, (name, event, examples, state) in zip(grid, panels, strict=True):
        _draw_plain_law(axes, result, state)
        _draw_paths(axes, result, examples, state)
        label(axes, y=result.states[state], title=f"{name}, with chance {event.probability[-1]:.2g}")
        label_time_axis(axes, result)
    legend = [
        Line2D([], [], color=NAVY, linewidth=0.8, label="a path on which it happens"),
        Line2D([], [], color=ORANGE, marker="o", markersize=4, linestyle="", label="where it does"),
        Patch(color=BLUE, alpha=0.35, label="all paths: mean ± 2 s.d."),
    ]
    notes = [omitted(min(len(rare), _MOST_EVENTS), len(rare), "events"), *order.omissions()]
    return order.finish(figure, "How it happens", notes, legend)


def _draw_plain_law(axes: Axes, result: Solution, state: int) -> None:
    history = result.history
    mean = history.mean[:, state]
    margin = 2 * np.sqrt(np.maximum(history.covariance[:, state, state], 0))
    axes.fill_between(places(result, history.times), mean - margin, mean + margin, color=BLUE, alpha=0.35, linewidth=0)
    set_time_axis(axes, result, history.times)


def _draw_paths(axes: Axes, result: Solution, examples: Examples, state: int) -> None:
    for path, time in zip(examples.points[:, :, state].T, examples.first_time, strict=True):
        before = examples.times < time
        times = places(result, np.r_[examples.times[before], time])
        values = np.r_[path[before], path[-1]]
        axes.plot(times, values, color=NAVY, linewidth=0.7, alpha=0.55)
        axes.plot(times[-1:], values[-1:], "o", color=ORANGE, markersize=4, zorder=3)
