"""The density itself: contours for pairs of states, or one state's over time as a heat map."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from proxflow.common.arrays import Array, spread_over
from proxflow.errors import RequestError
from proxflow.outputs.planes import Plane, plane_of
from proxflow.outputs.solution import Solution
from proxflow.plots import marginals
from proxflow.plots.cloud import limits_for, plane_panels
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, NAVY, ORANGE, colour_bar, label, padded, spaced, tint
from proxflow.plots.time_axis import label_time_axis, places, set_time_axis, time_titles

_SHARES = np.array([0.99, 0.9, 0.5])
_SHADES = (0.16, 0.42, 0.85)
_MOST_COLUMNS = 100
_FEW_COLUMNS = 10
_ROWS = 240
_BRIGHTEST = 3.0
"""Times the peak of the median column. An early spike would otherwise take all the colours."""
_REACH = 1 / 38
"""Of the times' span: how far a column may reach from its own time. Twenty even times leave no gap."""


def draw(order: Order) -> Figure:
    if order.result.sections and not order.chosen_states:
        order = replace(order, chosen_states=order.result.density_columns[: len(order.states)])
    if len(order.states) > 1:
        return _contours(order)
    return _heat_map(order) if len(order.times(_MOST_COLUMNS)) > 1 else marginals.draw(order)


def _contours(order: Order) -> Figure:
    result = order.result
    pairs = order.pairs
    if any(i == j for i, j in pairs):
        raise RequestError.at("Each pair needs two different states.", "states")
    times = order.times(6 if len(pairs) == 1 else 3 if len(pairs) <= 4 else 1)
    titles = [
        title + _moving_share(result, time) for title, time in zip(time_titles(result, times), times, strict=True)
    ]
    figure, rows = plane_panels(order, titles)
    found = []
    shown = [spread_over(result.weights[time], min(result.weights.shape[1], _ROWS)) for time in times]
    stopped = [
        np.zeros(len(some), bool) if result.stopped is None else result.stopped[time, some]
        for time, some in zip(times, shown, strict=True)
    ]
    for row, pair in zip(rows, pairs, strict=True):
        found += (planes := [plane_of(result, pair, time, _SHARES) for time in times])
        points = [result.points[time, some][:, pair].T for time, some in zip(times, shown, strict=True)]
        x, y = zip(*map(_draw_plane, row, planes, points, stopped), strict=True)
        for axes, xlim, ylim in zip(row, limits_for(list(x)), limits_for(list(y)), strict=True):
            axes.set(xlim=xlim, ylim=ylim)
    any_stopped = any(some.any() for some in stopped)
    has_dots = any(one is None and not some.all() for one, some in zip(found, stopped * len(pairs), strict=True))
    mass = "the moving paths" if order.on_stopped(times) else "the pair's mass"
    notes = [
        f"Each contour is the smallest region that holds its share of {mass}." * any(found),
        "Smoothed from the returned points, so it is blurred." if any(one and one.is_smoothed for one in found) else "",
        "Blue dots are points with no density in that plane." * has_dots,
        "Orange dots are some of the paths that have stopped; `regions` gives their contours." * any_stopped,
        *order.omissions(times),
    ]
    title = "Density" if any(found) else "Points with no density"
    return order.finish(
        figure, title if len(times) > 1 else f"{title} at {titles[0]}", notes, _legend(any(found), any_stopped)
    )


def _moving_share(result: Solution, time: int) -> str:
    if result.survival is None or (share := result.survival[time]) == 1:
        return ""
    return f", {100 * share:.{3 if share < 0.999 else 6}g}% moving" if share else ", all stopped"


def _legend(contours: bool, stopped: bool) -> list[Any]:
    shades = [Patch(color=tint(shade), label=f"{share:.0%}") for share, shade in zip(_SHARES, _SHADES, strict=True)]
    dot = Line2D([], [], color=ORANGE, marker="o", markersize=4, linestyle="", label="stopped")
    return [*shades[::-1] * contours, *[dot] * stopped]


def _draw_plane(axes: Axes, plane: Plane | None, points: Array, stopped: Array) -> tuple[Array, Array]:
    """Returns the coordinates of what it drew."""
    axes.plot(*points[:, stopped], "o", color=ORANGE, markersize=3, markeredgewidth=0, alpha=0.7)
    if plane is None:
        axes.plot(*points[:, ~stopped], "o", color=BLUE, markersize=3, markeredgewidth=0)
        return points[0], points[1]
    # A flat top gives equal levels, which Matplotlib refuses.
    levels = np.r_[plane.levels, plane.density.max()] * (1 + 1e-9 * np.arange(4))
    axes.contourf(plane.x, plane.y, plane.density, levels, colors=[tint(shade) for shade in _SHADES])
    axes.contour(plane.x, plane.y, plane.density, levels[:-1], colors=NAVY, linewidths=0.5, alpha=0.6)
    inside = plane.density >= levels[0]
    return np.r_[plane.x[inside], points[0, stopped]], np.r_[plane.y[inside], points[1, stopped]]


def _heat_map(order: Order) -> Figure:
    result = order.result
    (state,) = order.states
    times = order.times(_MOST_COLUMNS)
    times = [times[index] for index in spaced(len(times), _MOST_COLUMNS)]
    figure, (axes,) = order.panels(1, aspect=0.55)
    curves = [marginals.curve_of(result, state, time) for time in times]
    means = result.mean[times, state]
    ends = np.r_[means, [end for curve in curves if curve for end in marginals.shown_of(curve)[:2]]]
    edges = np.linspace(*padded(ends), _ROWS + 1)
    masses = [np.diff(np.interp(edges, one.grid, one.cdf)) if one else np.zeros(_ROWS) for one in curves]
    heights = np.array(masses).T / (edges[1] - edges[0])
    peaks = heights.max(axis=0)
    top = min(peaks.max(), _BRIGHTEST * np.median(peaks[peaks > 0])) if peaks.any() else 1.0
    columns = _column_edges(result.times[times], result.settings.start_time)
    norm = PowerNorm(0.6, 0, top)
    with_gaps = np.insert(heights, range(1, len(times)), np.nan, axis=1)
    mesh = axes.pcolormesh(places(result, columns), edges, with_gaps, cmap="Blues", norm=norm, rasterized=True)
    few = len(times) <= _FEW_COLUMNS
    style = {"color": ORANGE, "linewidth": 1.3, "marker": "o" * few, "markersize": 4, "linestyle": "" if few else "-"}
    # The mean of a periodic state leaps across the panel.
    style |= {"linestyle": "", "marker": "o"} if state in result.region_at(0).periodic else {}
    line = Line2D(places(result, result.times[times]), means, label="mean", clip_on=False, **style)  # type: ignore[arg-type]
    axes.add_line(line)
    colour_bar(figure, [axes], mesh, "density")
    set_time_axis(axes, result, columns, pad=False)
    label_time_axis(axes, result)
    label(axes, y=result.states[state])
    notes = [
        "Each column is the density at one output time." + " More `times` fill the gaps." * few,
        "The darkest colour also stands for all that is higher." if peaks.max() > top else "",
        order.on_stopped(times),
        *order.omissions(times),
    ]
    return order.finish(figure, "Density over time", notes, [line])


def _column_edges(times: Array, start: float) -> Array:
    """The two sides of each column in turn. None passes halfway to the next time, or leaves the job's span."""
    limits = np.r_[start, (times[1:] + times[:-1]) / 2, times[-1]]
    reach = _REACH * np.ptp(times)
    return np.c_[np.maximum(times - reach, limits[:-1]), np.minimum(times + reach, limits[1:])].ravel()
