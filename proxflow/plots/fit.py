"""What the data say about each fitted parameter: its profile likelihood, or its posterior."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from api_schemas.result import FitRecord
from proxflow.common.arrays import Array
from proxflow.outputs.fit_wording import fit_line, interval_cell, value_cells
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, NAVY, ORANGE, label, padded, tint
from proxflow.plots.text import MUTED

_FALL = 1.9207
"""Of the log likelihood, at the ends of a 95% interval."""
_MOST_PAIRS = 8
_MOST_NARROW_PAIRS = 3
_BINS = 30
_LEVEL = 0.05
"""The fall under which a whole profile is flat."""
_FAR = 10
"""A profile that goes this many times past its peak would squeeze the peak against the edge."""
_WIDE = 100
"""The ratio of a positive parameter's values past which its axis is in logarithms."""


def draw(order: Order) -> Figure:
    order.refuse("fit", "states", "times")
    fit = order.result.fitted()
    return _profiles(order, fit) if fit.draws is None else _posterior(order, fit, fit.draws)


def _profiles(order: Order, fit: FitRecord) -> Figure:
    count = len(fit.names)
    entries = list[Any]()
    figure, grid = order.panels(count, aspect=0.5 if count == 1 else 0.72)
    for index, (name, axes) in enumerate(zip(fit.names, grid, strict=True)):
        curve = np.empty((2, 0)) if fit.profiles is None else fit.profiles[index]
        values, logs = curve[:, np.isfinite(curve).all(axis=0)]
        if len(values) and np.ptp(logs) > _LEVEL:
            entries += _draw_profile(axes, values, logs - fit.log_likelihood) + _mark(axes, fit, name, "estimate")
            label(axes, y="" if index % order.columns(count) else "log likelihood − max")
        else:
            _draw_absence(axes, "The data do not determine it" if fit.converged else "The fit has not converged")
        _name(axes, fit, name)
    note = "At each value, the other parameters are at their best." if count > 1 and entries else ""
    title = "Posterior" if fit.method == "posterior" else "Profile likelihood"
    return order.finish(figure, title, [fit_line(fit), note], entries)


def _draw_profile(axes: Axes, values: Array, logs: Array) -> list[Any]:
    if values.max() > _FAR * values[logs.argmax()]:
        _set_scale(axes, values)
    entries: list[Any] = axes.plot(values, logs, color=NAVY, linewidth=1.6, label="profile")
    entries.append(axes.axhline(-_FALL, color=MUTED, linewidth=0.9, linestyle="--", label="95% level"))
    axes.set(ylim=(max(min(logs.min(), -_FALL) - 0.3, -3 * _FALL), max(logs.max(), 0) + 0.25))
    return entries


def _draw_absence(axes: Axes, cause: str) -> None:
    axes.text(0.5, 0.5, cause, transform=axes.transAxes, ha="center", va="center", color=ORANGE, fontsize=9.5)
    axes.set(xticks=[], yticks=[])


def _posterior(order: Order, fit: FitRecord, draws: Array) -> Figure:
    count = len(fit.names)
    entries = list[Any]()
    pairs = _pairs(draws)
    shown = pairs[: _MOST_NARROW_PAIRS if order.narrow else _MOST_PAIRS]
    figure, grid = order.panels(count + len(shown), aspect=0.5 if count == 1 else 0.8)
    for name, values, axes in zip(fit.names, draws.T, grid, strict=False):
        entries += _draw_marginal(axes, values) + _mark(axes, fit, name, "mean")
        _name(axes, fit, name)
    for (i, j, correlation), axes in zip(sorted(shown), grid[count:], strict=True):
        _set_scale(axes, draws[:, i])
        _set_scale(axes, draws[:, j], "y")
        axes.scatter(draws[:, i], draws[:, j], s=6, color=BLUE, alpha=0.35, linewidths=0)
        axes.plot(fit.estimate[fit.names[i]], fit.estimate[fit.names[j]], "o", color=ORANGE, markersize=5)
        label(axes, fit.names[i], fit.names[j])
        axes.set_title(f"correlation {correlation:z.2f}", color=MUTED, fontsize=9)
    note = f"Shows the {len(shown)} most correlated of {len(pairs)} pairs." if len(shown) < len(pairs) else ""
    return order.finish(figure, "Posterior", [fit_line(fit), f"From {len(draws):,} draws.", note], entries)


def _pairs(draws: Array) -> list[tuple[int, int, float]]:
    """With their correlations, the strongest first."""
    spreads = draws.std(axis=0)
    scores = (draws - draws.mean(axis=0)) / np.where(spreads > 0, spreads, 1)
    found = [(i, j, float(np.mean(scores[:, i] * scores[:, j]))) for i, j in combinations(range(len(spreads)), 2)]
    return sorted(found, key=lambda pair: -abs(pair[2]))


def _draw_marginal(axes: Axes, values: Array) -> list[Any]:
    if _set_scale(axes, values):
        edges = np.geomspace(values.min(), values.max(), _BINS + 1)
    else:
        edges = np.linspace(*padded(values), _BINS + 1)
    bars = axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=BLUE, alpha=0.75, label="draws")
    axes.set(yticks=[])
    return [bars]


def _set_scale(axes: Axes, values: Array, side: str = "x") -> bool:
    """Returns whether it is in logarithms. A profile that begins on a bound of 0 is not."""
    if is_wide := bool(values.min() > 0 and _WIDE < values.max() / values.min() < _WIDE**3):
        axes.set(**{f"{side}scale": "log"})
        getattr(axes, f"{side}axis").set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
    return is_wide


def _mark(axes: Axes, fit: FitRecord, name: str, centre: str) -> list[Any]:
    """The estimate and its interval. An open end runs off the panel."""
    line = axes.axvline(fit.estimate[name], color=ORANGE, linewidth=1.4, label=centre)
    limits = axes.get_xlim()
    low, high = np.where(np.isnan(fit.interval[name]), limits, fit.interval[name])
    band = axes.axvspan(low, high, color=tint(0.16), linewidth=0, zorder=0, label="95% interval")
    axes.set_xlim(limits)
    return [line, band]


def _name(axes: Axes, fit: FitRecord, name: str) -> None:
    label(axes, x=name)
    estimate = value_cells(fit, name)[0]
    interval = "" if np.isnan(fit.interval[name]).all() else f" ({interval_cell(fit, name)})"
    axes.set_title(estimate + interval, color=MUTED, fontsize=9)
