"""The density of each state, with a curve for each of a few output times."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from proxflow.errors import UnavailableError
from proxflow.laws.marginals import Marginal
from proxflow.outputs.solution import Solution
from proxflow.plots.order import Order
from proxflow.plots.sheet import label, padded, spaced
from proxflow.plots.time_axis import time_titles

_MOST_TIMES = 6
_BARS = 60
_TAIL = 0.001
_LONGEST = 1.5
"""A tail is cut off this many times the width of the central 80% beyond it."""
_TALLEST = 5.0
"""A peak is cut off at this many times the median one, so that an early spike cannot flatten the rest."""


def draw(order: Order) -> Figure:
    result = order.result
    states = order.states
    times = order.times(_MOST_TIMES)
    times = [times[index] for index in spaced(len(times), 2 * _MOST_TIMES)]
    colours = list(colormaps["plasma"](np.linspace(0.05, 0.8, len(times))[::-1]))
    figure, grid = order.panels(len(states), aspect=0.55 if len(states) == 1 else 0.72)
    remarks = [_draw_state(axes, result, state, times, colours) for state, axes in zip(states, grid, strict=True)]
    names = time_titles(result, times)
    legend = [
        Line2D([], [], color=colour, linewidth=2, label=name)
        for time, colour, name in zip(times, colours, names, strict=True)
        if result.survival is None or result.survival[time]
    ]
    notes = [
        "The density of each state on its own.",
        order.on_stopped(times),
        *sorted({remark for some in remarks for remark in some}),
        *order.omissions(times),
    ]
    return order.finish(figure, "Marginals", notes, legend)


def curve_of(result: Solution, state: int, time: int) -> Marginal | None:
    """The marginal at these indices, or None where the state has no spread."""
    try:
        return result.marginal(result.states[state], float(result.times[time]))
    except UnavailableError:
        return None


def ceiling_of(curve: Marginal) -> float:
    """A height above which only a pole goes: twice the tallest bar of a histogram."""
    bars = np.linspace(*shown_of(curve)[:2], _BARS + 1)
    with np.errstate(all="ignore"):
        return float(np.fmin(2 * np.diff(np.interp(bars, curve.grid, curve.cdf)).max() / (bars[1] - bars[0]), np.inf))


def shown_of(curve: Marginal) -> tuple[float, float, bool]:
    """The ends of the part that is drawn, and whether a tail goes on beyond them."""
    first, low, high, last = np.interp([_TAIL, 0.1, 0.9, 1 - _TAIL], curve.cdf / curve.cdf[-1], curve.grid)
    reach = _LONGEST * (high - low)
    return max(first, low - reach), min(last, high + reach), bool(first < low - reach or last > high + reach)


def _draw_state(axes: Axes, result: Solution, state: int, times: list[int], colours: list[Any]) -> list[str]:
    """Returns what a reader must be told about the panel."""
    ends = []
    peaks = []
    heights = []
    remarks = []
    for time, colour in zip(times, colours, strict=True):
        curve = curve_of(result, state, time)
        if curve is None and np.isnan(result.marginal_knots[time, state, 0]):
            ends.append(result.mean[time, state])
        elif curve is None:
            ends.append(place := result.marginal_knots[time, state, 0])
            axes.axvline(place, ymax=0.92, color=colour, linewidth=1.8, marker="o", markersize=5, markevery=[1])
            remarks.append("A pin marks a value with no spread.")
        else:
            axes.fill_between(curve.grid, curve.pdf, color=colour, alpha=0.1, linewidth=0)
            axes.plot(curve.grid, curve.pdf, color=colour, linewidth=1.8)
            low, high, is_cut = shown_of(curve)
            ends += [low, high]
            if is_cut:
                remarks.append("Long tails are cut off.")
            peaks.append(curve.pdf.max())
            heights.append(min(peaks[-1], ceiling_of(curve)))
    top = min(max(heights), _TALLEST * np.sort(heights)[(len(heights) - 1) // 2]) if peaks else 1.0
    axes.set(xlim=padded(np.array(ends)), ylim=(0, 1.06 * top))
    if not peaks:
        axes.set_yticks([])
    elif max(peaks) > 1.06 * top:
        remarks.append("Tall peaks are cut off.")
    spec = axes.get_subplotspec()
    label(axes, result.states[state], "density" if spec and spec.is_first_col() else "")
    return remarks
