"""Each state over time: its mean with a fan of quantiles, or else with bands of standard deviations."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import Formatter

from api_schemas.result import Estimate
from proxflow.common.arrays import Array
from proxflow.laws.gaussians import correlation
from proxflow.outputs.solution import Solution
from proxflow.plots import measurements
from proxflow.plots.measurements import Quantity
from proxflow.plots.order import Order
from proxflow.plots.sheet import NAVY, ORANGE, label, omitted, padded, spaced, tint
from proxflow.plots.time_axis import label_time_axis, places, set_time_axis

_MOST_BANDS = 4
_MOST_EXPECTATIONS = 8
_MOST_PANELS = 48
_MOST_MARKERS = 30
_ON_TURNS = "A periodic state is drawn on past the ends of its range. After ≡ is the same value as the tables give it."


def draw(order: Order) -> Figure:
    order.refuse("moments", "times")
    result = order.result
    states = len(order.states)
    estimates = [] if order.chosen_states else list(result.expectations.items())[:_MOST_EXPECTATIONS]
    measured = measurements.quantities(result)
    others = [] if order.chosen_states else [one for one in measured if one.state not in order.states]
    apart = others[: _MOST_PANELS - states - len(estimates)]
    count = states + len(estimates) + len(apart)
    figure, grid = order.panels(count, aspect=0.55 if count == 1 else 0.72)
    panels = iter(grid)
    legend = list[Any]()
    readings = list[Any]()
    for state, axes in zip(order.states, panels, strict=False):
        legend += draw_state(axes, result, state)
        readings += measurements.draw_on(axes, result, [_beside(result, one) for one in measured if one.state == state])
    legend += [draw_estimate(axes, result, *named) for named, axes in zip(estimates, panels, strict=False)]
    for quantity, axes in zip(apart, panels, strict=True):
        readings += measurements.draw_apart(axes, result, quantity)
    for axes in grid[-order.columns(len(grid)) :]:
        label_time_axis(axes, result)
    notes = [
        "Quantiles are computed at the output times, and joined by straight lines."
        if _has_fan(result)
        else "The bands are standard deviations, not probabilities: ask for quantiles to get those.",
        _ON_TURNS if len(result.region_at(0).periodic) else "",
        *order.omissions(),
        omitted(len(estimates), len(result.expectations), "expectations"),
        omitted(len(apart), len(others), "measured quantities"),
    ]
    title = "Filtered law" if result.readings else "Forecast" if _has_fan(result) else "Mean and spread"
    title = "Smoothed law" if result.settings.smooth else title
    return order.finish(figure, title, notes, legend + readings)


def draw_state(axes: Axes, result: Solution, state: int) -> list[Any]:
    """Returns the entries of the legend."""
    if state in (region := result.region_at(0)).periodic:
        result = _unwrapped(result, state, float(np.ptp(region.bounds[state])))
        axes.yaxis.set_major_formatter(_TurnLabels(*region.bounds[state]))
    history = result.history
    times = places(result, result.history.times)
    if not _has_fan(result):
        bands = _draw_deviations(axes, times, history.mean[:, state], correlation(history.covariance)[0][:, state])
    else:
        is_traced = not result.readings or (result.settings.smooth and len(result.times) > _MOST_MARKERS)
        bands = _draw_fan(axes, result, state) if is_traced else _draw_filtered(axes, result, state)
    (line,) = axes.plot(times, history.mean[:, state], color=NAVY, linewidth=1.7, label="mean")
    if len(result.times) <= _MOST_MARKERS:
        axes.plot(places(result, result.times), result.mean[:, state], "o", color=NAVY, markersize=3.5)
    axes.set(ylim=padded(axes.dataLim.intervaly))
    set_time_axis(axes, result, history.times)
    label(axes, title=result.states[state])
    return [line, *bands]


class _TurnLabels(Formatter):
    """A tick beyond a periodic state's range also names its place within it."""

    def __init__(self, lower: float, upper: float) -> None:
        self._lower = lower
        self._upper = upper

    def __call__(self, value: float, pos: int | None = None) -> str:
        within = self._lower + (value - self._lower) % (self._upper - self._lower)
        return self.fix_minus(f"{value:.10g}" + f" ≡ {within:.3g}" * (not self._lower <= value <= self._upper))


def draw_estimate(axes: Axes, result: Solution, name: str, estimate: Estimate) -> Line2D:
    """Returns the entry of the legend."""
    times = places(result, result.times)
    value = estimate.value
    margin = 2 * estimate.stderr
    _draw_spread(axes, result, estimate)
    marker = "o" if len(times) <= _MOST_MARKERS else ""
    (line,) = axes.plot(times, value, color=ORANGE, linewidth=1.7, marker=marker, markersize=3.5)
    if marker:
        axes.vlines(times, value - margin, value + margin, color=ORANGE, alpha=0.35, linewidth=4)
    else:
        axes.fill_between(times, value - margin, value + margin, color=ORANGE, alpha=0.2, linewidth=0)
    ends = np.r_[value - margin, value + margin, axes.dataLim.intervaly]
    axes.set(ylim=padded(ends[np.isfinite(ends)]))
    set_time_axis(axes, result, result.history.times)
    label(axes, title=name)
    line.set_label("expectation ± 2 s.e.")
    return line


def _draw_spread(axes: Axes, result: Solution, estimate: Estimate) -> None:
    """The bands of a state. A chance has none, since each path has 0 or 1."""
    value = estimate.value
    std = estimate.std
    if std is None or np.allclose(std**2, value * (1 - value), rtol=1e-6, atol=0):
        return
    if _has_fan(result) and estimate.quantiles is not None:
        _draw_quantiles(axes, result, result.times, estimate.quantiles)
    else:
        _draw_deviations(axes, places(result, result.times), value, std)


def _unwrapped(result: Solution, state: int, period: float) -> Solution:
    """With a periodic state's mean counting its turns, so that the lines do not leap across the panel."""
    history = result.history
    column = np.arange(len(result.states)) == state
    along = np.unwrap(history.mean[:, state], period=period)
    turns = np.rint((np.interp(result.times, history.times, along) - result.mean[:, state]) / period)
    shifts = period * np.outer(turns, column)
    return replace(
        result,
        history=replace(history, mean=np.where(column, along[:, None], history.mean)),
        mean=result.mean + shifts,
        quantiles=None if result.quantiles is None else result.quantiles + shifts[:, None],
    )


def _beside(result: Solution, quantity: Quantity) -> Quantity:
    """With the readings of a periodic state, and their predictions, on the turn where its mean is drawn."""
    record = quantity.record
    state = quantity.state
    region = result.region_at(0)
    if state is None or state not in region.periodic:
        return quantity
    period = float(np.ptp(region.bounds[state]))
    history = result.history
    along = np.interp(record.times, history.times, np.unwrap(history.mean[:, state], period=period))[:, None]
    changes: dict[str, Any] = {"values": record.values + period * np.rint((along - record.values) / period)}
    if record.predicted is not None:
        shifts = period * np.nan_to_num(np.rint((along - record.predicted) / period))
        changes["predicted"] = record.predicted + shifts
        if record.predicted_quantiles is not None:
            changes["predicted_quantiles"] = record.predicted_quantiles + shifts[:, None]
    return quantity._replace(record=replace(record, **changes))


def _has_fan(result: Solution) -> bool:
    return result.quantiles is not None and result.quantiles.size > 0


def _draw_deviations(axes: Axes, times: Array, mean: Array, spread: Array) -> list[Any]:
    return [
        _draw_band(axes, times, mean - k * spread, mean + k * spread, shade, f"± {k} s.d.")
        for k, shade in ((2, 0.18), (1, 0.4))
    ][::-1]


def _draw_filtered(axes: Axes, result: Solution, state: int) -> list[Any]:
    """The law narrows at each observation, which lines between output times would hide. So the fan begins later."""
    assert result.quantiles is not None
    last = max(one.times[~np.isnan(one.values).all(axis=1)].max(initial=-np.inf) for one in result.readings)
    history = result.history
    later = result.times >= last
    early = history.times <= result.times[later][0]
    mean = history.mean[early, state]
    spread = correlation(history.covariance[early])[0][:, state]
    times = places(result, history.times[early])
    band = axes.fill_between(times, mean - 2 * spread, mean + 2 * spread, color="0.88", linewidth=0)
    band.set_label("± 2 s.d. while measured")
    return [
        *_draw_fan(axes, replace(result, times=result.times[later], quantiles=result.quantiles[later]), state),
        band,
    ]


def _draw_fan(axes: Axes, result: Solution, state: int) -> list[Any]:
    assert result.quantiles is not None
    times = result.times
    values = result.quantiles[:, :, state]
    history = result.history
    if history.covariance[0, state, state] == 0 and history.times[0] < times[0] and not result.readings:
        # From a point, every quantile is known at the start too.
        times = np.r_[history.times[0], times]
        values = np.r_[[[history.mean[0, state]] * values.shape[1]], values]
    return _draw_quantiles(axes, result, times, values)


def _draw_quantiles(axes: Axes, result: Solution, times: Array, values: Array) -> list[Any]:
    """Pairs the lowest level with the highest, and so on inwards. One that is left over is a line."""
    assert result.quantile_levels is not None
    levels, columns = np.unique(result.quantile_levels, return_index=True)
    times = places(result, times)
    values = values[:, columns]
    percents = [f"{100 * level:.10g}" for level in levels]
    entries: list[Any] = []
    lows = spaced(len(levels) // 2, _MOST_BANDS)
    for low, shade in zip(lows, np.linspace(0.18, 0.25 + 0.1 * len(lows), len(lows)), strict=True):
        name = f"{percents[low]}–{percents[-1 - low]}%"
        entries.append(_draw_band(axes, times, values[:, low], values[:, -1 - low], shade, name))
    if len(levels) % 2:
        middle = len(levels) // 2
        marker = "_" if len(times) == 1 else ""
        name = "median" if levels[middle] == 0.5 else f"{percents[middle]}% quantile"
        entries += axes.plot(
            times, values[:, middle], "--", color=NAVY, linewidth=1.1, marker=marker, markersize=16, label=name
        )
    return entries[::-1]


def _draw_band(axes: Axes, times: Array, low: Array, high: Array, shade: float, name: str) -> Patch:
    colour = tint(shade)
    if times[0] == times[-1]:
        axes.vlines(times, low, high, color=colour, linewidth=16, zorder=1)
    else:
        axes.fill_between(times, low, high, color=colour, linewidth=0)
    return Patch(color=colour, label=name)
