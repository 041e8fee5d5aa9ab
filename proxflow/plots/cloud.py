"""The points, coloured by their density and sized by their weight."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from api_schemas.base import shorten
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution
from proxflow.plots.marginals import ceiling_of, curve_of
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, ORANGE, colour_bar, label, omitted, padded
from proxflow.plots.text import MUTED
from proxflow.plots.time_axis import time_titles

_MOST_POINTS = 4000
_COLOURS = "viridis"
_LOG_RANGE = 12.0
"""The colours cover this much below each time's peak, so that a few far points cannot use them up."""
_SPECK = 0.12
"""Panels share their axes unless that leaves a cloud under this share of one."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly, and need no seed."""


class Cloud:
    """The rows that are drawn at each time, with one scale of colours for all the times."""

    def __init__(self, result: Solution, times: list[int]) -> None:
        # Observations change the weights from one time to the next.
        self.result = result
        self.rows = {time: _heaviest(result.weights[time]) for time in times}
        self.weighted = any(np.ptp(row[row > 0]) > 0 for row in result.weights[times])
        drawn = (result.log_density[time, rows] for time, rows in self.rows.items())
        logs = [row[~np.isnan(row)] for row in drawn if not np.isnan(row).all()]
        self.stopped = np.zeros(result.weights.shape, bool) if result.stopped is None else result.stopped
        self.coloured_times = len(logs)
        self.norm = None
        self.is_cut = False
        self.is_scattered = False
        if logs:
            peaks = [min(row.max(), np.quantile(row, 0.75) + _LOG_RANGE / 2) for row in logs]  # But not a pole.
            low = min(max(np.quantile(row, 0.02), peak - _LOG_RANGE) for row, peak in zip(logs, peaks, strict=True))
            high = max(peaks)
            self.norm = Normalize(min(low, high - 0.1), high)

    def values(self, time: int, state: int) -> Array:
        return self.result.points[time, self.rows[time], state]

    def scatter(self, axes: Axes, time: int, x: Array, y: Array, size: float) -> None:
        rows = self.rows[time]
        logs = self.result.log_density[time, rows]
        weights = self.result.weights[time, rows]
        sizes = np.clip(size * np.clip(1000 / len(x), 0.4, 3) ** 0.7 * (weights / weights.mean()), 1, 160)
        options: dict[str, Any] = {"color": BLUE, "alpha": 0.55}
        if (stopped := self.stopped[time, rows]).any():
            axes.scatter(x[stopped], y[stopped], sizes[stopped], color=ORANGE, linewidths=0, alpha=0.6)
        if stopped.all():
            return
        x, y, sizes, logs = (row[~stopped] for row in (x, y, sizes, logs))
        order = np.argsort(-sizes)
        if not np.isnan(logs[0]):
            order = np.argsort(logs)
            options = {"c": logs[order], "cmap": _COLOURS, "norm": self.norm, "alpha": 0.9}
        if np.ptp(x) == np.ptp(y) == 0:
            order = order[:1]
            sizes = np.full(len(x), 45)
            options = {"color": BLUE}
        axes.scatter(x[order], y[order], sizes[order], linewidths=0, **options)


def _heaviest(weights: Array) -> Array:
    live = np.flatnonzero(weights > 0)
    # Filters order their particles, so a part is drawn from all over them and not from the front.
    mixed = live[np.argsort(live * _GOLDEN % 1)]
    return np.sort(mixed[np.argsort(-weights[mixed], kind="stable")[:_MOST_POINTS]])


def draw(order: Order) -> Figure:
    result = order.result
    states = order.states
    times = order.times(6 if len(states) <= 2 else 4 if len(states) <= 8 else 1)
    cloud = Cloud(result, times)
    titles = time_titles(result, times)
    if len(states) == 1:
        figure, grid = order.panels(len(times), aspect=0.8)
        remarks = _draw_lines(grid, cloud, states[0], times, titles)
    else:
        figure, grid = _draw_planes(order, cloud, times, titles)
        remarks = []
    if cloud.norm is not None:
        colour_bar(figure, grid, ScalarMappable(cloud.norm, _COLOURS), "log density")
    notes = [
        *_explain(cloud, len(times), len(states)),
        *remarks,
        omitted(min(map(len, cloud.rows.values())), result.weights.shape[1], "points"),
        *order.omissions(times),
    ]
    return order.finish(figure, "Points" if len(times) > 1 else f"Points at {titles[0]}", notes)


def plane_panels(order: Order, titles: list[str]) -> tuple[Figure, list[list[Axes]]]:
    """A labelled row of panels for each pair of states, with one for each time."""
    pairs = order.pairs
    names = order.result.states
    count = len(titles)
    columns = count if len(pairs) > 1 and count > 1 else None
    figure, grid = order.panels(len(pairs) * count, columns, aspect=0.92 if len(pairs) == 1 else 0.78)
    rows = [grid[row * count : (row + 1) * count] for row in range(len(pairs))]
    for row, (i, j) in zip(rows, pairs, strict=True):
        for axes, title in zip(row, titles, strict=True):
            label(axes, names[i], names[j], title if count > 1 and (row is rows[0] or order.narrow) else "")
            if len(grid) > 2 and order.axes is None:  # Long numbers would run together.
                axes.locator_params("x", nbins=5)
    return figure, rows


def _draw_planes(order: Order, cloud: Cloud, times: list[int], titles: list[str]) -> tuple[Figure, list[Axes]]:
    figure, rows = plane_panels(order, titles)
    grid = [axes for row in rows for axes in row]
    size = 15 if len(grid) == 1 else 9 if len(grid) <= 6 else 6
    for row, (i, j) in zip(rows, order.pairs, strict=True):
        x, y = ([cloud.values(time, state) for time in times] for state in (i, j))
        for axes, time, across, up, xlim, ylim in zip(row, times, x, y, limits_for(x), limits_for(y), strict=True):
            cloud.scatter(axes, time, across, up, size)
            axes.set(xlim=xlim, ylim=ylim)
    return figure, grid


def limits_for(rows: list[Array]) -> list[tuple[float, float]]:
    """For the values at each time. They are the same, so that motion shows, unless that would leave a speck."""
    spans = np.array([np.ptp(row) for row in rows])
    every = np.concatenate(rows)
    together = (spans[spans > 0] > _SPECK * np.ptp(every)).all()
    return [padded(every if together else row) for row in rows]


def _draw_lines(grid: list[Axes], cloud: Cloud, state: int, times: list[int], titles: list[str]) -> list[str]:
    """One vertical scale serves all times, so that a falling peak shows. Returns what a reader must be told."""
    limits = limits_for([cloud.values(time, state) for time in times])
    tops = np.array([_draw_line(cloud, state, *panel) for panel in zip(grid, times, titles, strict=True)])
    together = (tops[tops > 0] > _SPECK / 2 * tops.max()).all()
    for axes, xlim, top in zip(grid, limits, tops, strict=True):
        top = (tops.max() if together else top) or 1.0
        axes.set(xlim=xlim, ylim=(-0.03 * top, 1.05 * top))
    return [] if together else ["Each panel has its own vertical scale."]


def _draw_line(cloud: Cloud, state: int, axes: Axes, time: int, title: str) -> float:
    """Each point at the height of its density, or else somewhere under the marginal. Returns the greatest height."""
    result = cloud.result
    x = cloud.values(time, state)
    top = 0.0
    curve = curve_of(result, state, time)
    logs = result.log_density[time, cloud.rows[time]]
    ceiling = np.inf if curve is None else ceiling_of(curve)
    if result.density_columns == [state] and not np.isnan(logs).all():
        y = np.exp(np.minimum(logs, 700))
    elif curve is not None:
        y = np.interp(x, curve.grid, curve.pdf) * (np.arange(1, len(x) + 1) * _GOLDEN % 1)
        axes.plot(curve.grid, curve.pdf, color=MUTED, linewidth=1)
        top = min(curve.pdf.max(), ceiling)
        cloud.is_scattered = True
    else:
        y = np.zeros_like(x)
        axes.set_yticks([])
    cloud.is_cut |= bool((y > ceiling).any())
    y = np.where(cloud.stopped[time, cloud.rows[time]], 0, np.minimum(y, ceiling))
    cloud.scatter(axes, time, x, y, 10)
    flat = "stopped" if cloud.stopped[time].all() else "no spread"
    label(axes, result.states[state], "density" if y.any() else flat, title if len(result.times) > 1 else "")
    return float(max(top, y.max()))


def _explain(cloud: Cloud, times: int, states: int) -> list[str]:
    notes = []
    if cloud.coloured_times:
        result = cloud.result
        meaning = "joint density of all the states" if len(result.states) > min(states, 2) else "density"
        names = shorten(", ".join(result.states[column] for column in result.density_columns), 60)
        notes.append(f"Colour is the {f'density of {names} alone' if result.sections else meaning}.")
    if cloud.coloured_times < times - sum(cloud.stopped[time, rows].all() for time, rows in cloud.rows.items()):
        notes.append("Plain blue points have no log density." if notes else "The result has no log density.")
    if cloud.is_scattered:
        notes.append("Points are scattered under a grey marginal.")
    if cloud.is_cut:
        notes.append("The topmost points belong higher.")
    if cloud.stopped[list(cloud.rows)].any():
        notes.append("Orange points have stopped.")
    return [*notes, "Area is weight." if cloud.weighted else ""]
