"""A check of the model: each quantity's residuals over time, and their histogram against the standard normal law."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from proxflow.common.arrays import Array
from proxflow.errors import UnavailableError
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import residual_cells
from proxflow.plots.measurements import Quantity, draw_dots, draw_rejected, quantities
from proxflow.plots.order import Order
from proxflow.plots.sheet import NAVY, ORANGE, label, omitted, tint
from proxflow.plots.text import MUTED
from proxflow.plots.time_axis import label_time_axis, set_time_axis

_MOST_QUANTITIES = 12
_LEAST_REACH = 3.5
"""An axis shows so many standard deviations at least, so that small residuals look small."""


def draw(order: Order) -> Figure:
    result = order.result
    order.refuse("residuals", "states", "times")
    every = [one for one in quantities(result) if one.record.residuals is not None]
    if not every:
        raise UnavailableError("This result has no residuals. The request needs a sensor with a `function` or `laws`.")
    shown = every[:_MOST_QUANTITIES]
    entries = list[Any]()
    figure, grid = order.panels(2 * len(shown), 2, aspect=0.66 if len(shown) == 1 else 0.48)
    for quantity, left, right in zip(shown, grid[::2], grid[1::2], strict=True):
        scores = quantity.record["residuals"][:, quantity.column]
        reach = 1.08 * np.abs(scores[np.isfinite(scores)]).max(initial=_LEAST_REACH)
        entries += _draw_over_time(left, result, quantity, scores, reach) + _draw_histogram(right, scores, reach)
    label_time_axis(grid[-2], result)
    label(grid[-1], x="residual")
    notes = [
        "If the model is right, they are about standard normal and independent: mean 0, s.d. 1 and correlation 0.",
        "A rejected reading has none, and is marked at the edge." if any(one.rejected.any() for one in shown) else "",
        omitted(len(shown), len(every), "measured quantities"),
    ]
    return order.finish(figure, "Residuals", notes, entries)


def _draw_over_time(axes: Axes, result: Solution, quantity: Quantity, scores: Array, reach: float) -> list[Any]:
    band = axes.axhspan(-1.96, 1.96, color=tint(0.16), linewidth=0, zorder=0, label="95% expected")
    axes.axhline(0, color=MUTED, linewidth=0.8)
    dots = draw_dots(axes, result, quantity, scores.clip(-reach, reach))
    dots.set_label("residual")
    below = quantity.values < quantity.record["predicted"][:, quantity.column]
    crosses = draw_rejected(axes, result, quantity, np.where(below, -reach, reach))
    axes.set(ylim=(-1.08 * reach, 1.08 * reach))
    set_time_axis(axes, result, result.history.times)
    label(axes, y="residual", title=quantity.title)
    return [dots, band, *crosses]


def _draw_histogram(axes: Axes, scores: Array, reach: float) -> list[Any]:
    count, *figures = residual_cells(scores)
    if len(scores := scores[np.isfinite(scores)]):
        width = max(float(np.clip(3.5 / len(scores) ** (1 / 3), 0.2, 1)), reach / 50)
        edges = width * np.arange(-np.ceil(reach / width), np.ceil(reach / width) + 1)
        axes.stairs(np.histogram(scores, edges, density=True)[0], edges, fill=True, color=ORANGE, alpha=0.45)
    line = np.linspace(-4, 4, 161)
    entries = axes.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=NAVY, label="standard normal")
    axes.set(xlim=(-reach, reach), ylim=(0, None))
    named = [f"{name} {text}" for name, text in zip(("mean", "s.d.", "lag-1 corr."), figures, strict=True) if text]
    axes.set_title(", ".join([f"n = {count}", *named]), color=MUTED, fontsize=9)
    return entries
