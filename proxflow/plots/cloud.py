"""The points, coloured by their density and sized by their weight."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution
from proxflow.plots.marginals import ceiling_of, curve_of
from proxflow.plots.sheet import BLUE, MOST_STATES, ORANGE, finish, label, omitted, padded, panels, spaced
from proxflow.plots.text import INK, MUTED, time_labels

_MOST_POINTS = 4000
_COLOURS = "viridis"
_LOG_RANGE = 12.0
"""The colours cover this much below each time's peak, so that a few far points cannot use them up."""
_GOLDEN = (5**0.5 - 1) / 2


class Cloud:
    """The rows that are drawn, with their sizes and one scale of colours for all the times."""

    def __init__(self, result: Solution, times: list[int]) -> None:
        self.result, weights = result, result.weights[0]
        live = np.flatnonzero(weights > 0)
        # Filters order their particles, so a part is drawn from all over them and not from the front.
        mixed = live[np.argsort(live * _GOLDEN % 1)]
        self.rows = np.sort(mixed[np.argsort(-weights[mixed], kind="stable")[:_MOST_POINTS]])
        self.weighted = bool(np.ptp(weights[live]) > 0)
        self._shares = weights[self.rows] / weights[self.rows].mean()
        logs = [row[~np.isnan(row)] for row in result.log_density[times][:, self.rows] if not np.isnan(row).all()]
        self.stopped = np.zeros(result.weights.shape, bool) if result.stopped is None else result.stopped
        self.coloured_times = len(logs)
        self.norm, self.is_cut = None, False
        if logs:
            low = min(max(np.quantile(row, 0.02), row.max() - _LOG_RANGE) for row in logs)
            high = max(row.max() for row in logs)
            self.norm = Normalize(min(low, high - 0.1), high)

    def values(self, time: int, state: int) -> Array:
        return self.result.points[time, self.rows, state]

    def scatter(self, axes: Axes, time: int, x: Array, y: Array, size: float) -> None:
        logs = self.result.log_density[time, self.rows]
        sizes = np.clip(size * np.clip(1000 / len(x), 0.4, 3) ** 0.7 * self._shares, 1, 160)
        options: dict[str, Any] = {"color": BLUE, "alpha": 0.55}
        if (stopped := self.stopped[time, self.rows]).any():
            axes.scatter(x[stopped], y[stopped], sizes[stopped], color=ORANGE, linewidths=0, alpha=0.6)
        if stopped.all():
            return
        x, y, sizes, logs = (row[~stopped] for row in (x, y, sizes, logs))
        order = np.argsort(-sizes)
        if not np.isnan(logs[0]):
            order = np.argsort(logs)
            options = {"c": logs[order], "cmap": _COLOURS, "norm": self.norm, "alpha": 0.9}
        if np.ptp(x) == np.ptp(y) == 0:
            order, sizes, options = order[:1], np.full(len(x), 45), {"color": BLUE}
        axes.scatter(x[order], y[order], sizes[order], linewidths=0, **options)


def draw(result: Solution) -> Figure:
    states = min(len(result.states), MOST_STATES)
    times = spaced(len(result.times), 6 if states <= 2 else 4 if states <= 8 else 1)
    cloud, titles = Cloud(result, times), time_labels(result.times[times].tolist())
    if states == 1:
        figure, grid = panels(len(times), aspect=0.8)
        for axes, time, title, xlim in zip(grid, times, titles, _limits(cloud, times, 0), strict=True):
            _draw_line(axes, cloud, time, title)
            axes.set_xlim(xlim)
    else:
        figure, grid = _draw_planes(cloud, states, times, titles)
    if cloud.norm is not None:
        add_colour_bar(figure, grid, cloud)
    notes = [
        *_explain(cloud, len(times), states),
        omitted(len(cloud.rows), result.weights.shape[1], "points"),
        omitted(len(times), len(result.times), "output times"),
        omitted(states, len(result.states), "states"),
    ]
    return finish(figure, result, "Points" if len(times) > 1 else f"Points at {titles[0]}", notes)


def add_colour_bar(figure: Figure, grid: list[Axes], cloud: Cloud) -> None:
    shrink = min(1.0, 3.5 / figure.get_figheight())
    bar = figure.colorbar(ScalarMappable(cloud.norm, _COLOURS), ax=grid, pad=0.015, aspect=24, shrink=shrink)
    bar.set_label("log density", color=INK, fontsize=10)
    bar.ax.tick_params(labelcolor=MUTED, labelsize=8.5, length=0)
    bar.ax.spines[:].set_visible(False)


def _draw_planes(cloud: Cloud, states: int, times: list[int], titles: list[str]) -> tuple[Figure, list[Axes]]:
    """A panel for each time and each pair of neighbouring states."""
    pairs = [(min(first, states - 2), min(first + 1, states - 1)) for first in range(0, states, 2)]
    columns = len(times) if len(pairs) > 1 and len(times) > 1 else None
    figure, grid = panels(len(pairs) * len(times), columns, aspect=0.92 if len(pairs) == 1 else 0.78)
    names, size = cloud.result.states, 15 if len(grid) == 1 else 9 if len(grid) <= 6 else 6
    for row, (i, j) in enumerate(pairs):
        limits = zip(_limits(cloud, times, i), _limits(cloud, times, j), strict=True)
        for column, (time, (xlim, ylim)) in enumerate(zip(times, limits, strict=True)):
            axes = grid[row * len(times) + column]
            cloud.scatter(axes, time, cloud.values(time, i), cloud.values(time, j), size)
            axes.set(xlim=xlim, ylim=ylim)
            label(axes, names[i], names[j], titles[column] if row == 0 and len(times) > 1 else "")
    return figure, grid


def _limits(cloud: Cloud, times: list[int], state: int) -> list[tuple[float, float]]:
    """The same at all times, so that motion shows, unless that would shrink a cloud to a speck."""
    values = np.array([cloud.values(time, state) for time in times])
    spans = np.ptp(values, axis=1)
    together = (spans[spans > 0] > 0.12 * np.ptp(values)).all()
    return [padded(values if together else row) for row in values]


def _draw_line(axes: Axes, cloud: Cloud, time: int, title: str) -> None:
    """One state: each point at the height of its density, or else somewhere under the marginal."""
    result, x = cloud.result, cloud.values(time, 0)
    curve, logs = curve_of(result, 0, time), result.log_density[time, cloud.rows]
    if not np.isnan(logs).all():
        y = np.exp(np.minimum(logs, 700))
    elif curve is not None:
        y = np.interp(x, curve.grid, curve.pdf) * (np.arange(1, len(x) + 1) * _GOLDEN % 1)
        axes.plot(curve.grid, curve.pdf, color=MUTED, linewidth=1)
    else:
        y = np.zeros_like(x)
        axes.set_yticks([])
    ceiling = np.inf if curve is None else ceiling_of(curve)
    cloud.is_cut |= bool((y > ceiling).any())
    y = np.where(cloud.stopped[time, cloud.rows], 0, np.minimum(y, ceiling))
    cloud.scatter(axes, time, x, y, 10)
    top = axes.get_ylim()[1] if y.any() else 1.0
    axes.set_ylim(-0.03 * top, top)
    label(axes, result.states[0], "density" if y.any() else "no spread", title if len(result.times) > 1 else "")


def _explain(cloud: Cloud, times: int, states: int) -> list[str]:
    notes = []
    if cloud.coloured_times:
        notes.append(f"Colour is the {'joint density of all the states' if states > 2 else 'density'}.")
    if cloud.coloured_times < times:
        notes.append("Plain blue points have no log density." if notes else "The result has no log density.")
        if states == 1 and cloud.result.std.any():
            notes.append(
                "They are scattered under their marginal."
                if cloud.coloured_times
                else "The points are scattered under their marginal."
            )
    if cloud.is_cut:
        notes.append("The topmost points belong higher.")
    if cloud.stopped.any():
        notes.append("Orange points have stopped.")
    return [*notes, "Area is weight." if cloud.weighted else ""]
