"""Each reading over its prediction: on the panel of the state that it measures, or else on one of its own."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from api_schemas.result import ObservationRecord
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import quantity_names
from proxflow.plots.sheet import ORANGE, label, padded
from proxflow.plots.text import literal
from proxflow.plots.time_axis import places, set_time_axis

_MANY = 150
"""With more readings, the dots are smaller and the predictions are a band."""
_COLOURS = (ORANGE, "#7b3fa0", "#8a6d00", "#b8336a")
_PREDICTED = "#1b8a6b"
_REJECTED = "#c81e1e"


class Quantity(NamedTuple):
    """One column of a sensor's readings."""

    record: ObservationRecord
    column: int
    title: str
    state: int | None
    """The state that it reads directly, if any."""

    @property
    def values(self) -> Array:
        return self.record.values[:, self.column]

    @property
    def rejected(self) -> Array:
        record = self.record
        return np.isin(record.times, () if record.rejected is None else record.rejected) & ~np.isnan(self.values)

    @property
    def dot_size(self) -> float:
        return float(np.interp(np.log(len(self.values)), np.log([_MANY / 3, _MANY * 10]), [3.8, 1.5]))


def quantities(result: Solution) -> list[Quantity]:
    found = []
    for record, titles in zip(result.readings, quantity_names(result, ": "), strict=True):
        # A result of an earlier release has only labels, which are then the texts of its `function`.
        texts = [text.strip() for text in (record.labels if record.centres is None else record.centres).tolist()]
        for column, (title, text) in enumerate(zip(titles, texts, strict=True)):
            found.append(Quantity(record, column, title, result.states.index(text) if text in result.states else None))
    return found


def draw_on(axes: Axes, result: Solution, own: list[Quantity]) -> list[Any]:
    """Returns the entries of the legend. Where several sensors share the panel, it has its own for those."""
    entries = [entry for one in own for entry in _draw_prediction(axes, result, one)]
    dots = [draw_dots(axes, result, one, one.values, _COLOURS[k % len(_COLOURS)]) for k, one in enumerate(own)]
    for one in own:
        entries += draw_rejected(axes, result, one, one.values)
    shown = axes.dataLim.intervaly
    axes.set(ylim=padded(shown if np.isfinite(shown).all() else np.zeros(2)))
    if len(own) > 1:
        titles = [literal(one.title) for one in own]
        legend = axes.legend(dots, [""] * len(own), fontsize=8, framealpha=0.8, edgecolor="none", loc="upper left")
        for text, (words, properties) in zip(legend.get_texts(), titles, strict=True):
            text.set(text=words, **properties | {"fontsize": 8})
        axes.add_artist(legend)
    return [*dots[:1], *entries]


def draw_apart(axes: Axes, result: Solution, quantity: Quantity) -> list[Any]:
    entries = draw_on(axes, result, [quantity])
    set_time_axis(axes, result, result.history.times)
    label(axes, title=quantity.title)
    return entries


def draw_dots(axes: Axes, result: Solution, quantity: Quantity, heights: Array, colour: str = ORANGE) -> Line2D:
    """Every reading is drawn, however many there are."""
    kept = ~quantity.rejected
    style: dict[str, Any] = {"markersize": quantity.dot_size, "markeredgewidth": 0, "zorder": 4, "label": "measured"}
    return axes.plot(places(result, quantity.record.times[kept]), heights[kept], "o", color=colour, **style)[0]


def draw_rejected(axes: Axes, result: Solution, quantity: Quantity, heights: Array) -> list[Line2D]:
    if not (rows := quantity.rejected).any():
        return []
    style: dict[str, Any] = {"markersize": 6, "markeredgewidth": 1.4, "zorder": 5, "label": "rejected"}
    return axes.plot(places(result, quantity.record.times[rows]), heights[rows], "x", color=_REJECTED, **style)


def _draw_prediction(axes: Axes, result: Solution, quantity: Quantity) -> list[Any]:
    record = quantity.record
    times = places(result, quantity.record.times)
    many = len(times) > _MANY
    entries = list[Any]()
    low, high, name = _band(result, quantity)
    if np.isfinite(high - low).any():
        style: dict[str, Any] = {"color": _PREDICTED, "zorder": 1.5, "label": f"predicted {name}"}
        if many:
            entries.append(axes.fill_between(times, low, high, step="mid", linewidth=0, alpha=0.25, **style))
        else:
            entries.append(axes.vlines(times, low, high, linewidth=min(3, 200 / len(times)), alpha=0.4, **style))
    if record.predicted is not None and np.isfinite(mean := record.predicted[:, quantity.column]).any():
        style = {"linewidth": 0.7} if many else {"linestyle": "", "marker": "_", "markersize": 2 * quantity.dot_size}
        entries[:0] = axes.plot(times, mean, color=_PREDICTED, zorder=3, label="predicted", **style)
    return entries


def _band(result: Solution, quantity: Quantity) -> tuple[Array, Array, str]:
    """Its ends and its name: the outermost quantiles, or else two standard deviations. NaN where it has none."""
    record = quantity.record
    column = quantity.column
    levels = result.quantile_levels
    if record.predicted_quantiles is not None and levels is not None and len(set(levels.tolist())) > 1:
        low, high = record.predicted_quantiles[:, [levels.argmin(), levels.argmax()], column].T
        return low, high, f"{100 * levels.min():.10g}–{100 * levels.max():.10g}%"
    if record.predicted is None or record.predicted_covariance is None:
        return np.array([np.nan]), np.array([np.nan]), ""
    mean = record.predicted[:, column]
    margin = 2 * np.sqrt(record.predicted_covariance[:, column, column].clip(0))
    return mean - margin, mean + margin, "± 2 s.d."
