"""A filter's measurements: on the panel of the state that they measure, or else on one of their own."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from api_schemas.result import ObservationRecord
from proxflow.outputs.solution import Solution
from proxflow.plots.sheet import BLUE, ORANGE, label, padded

_MANY = 300
"""With more, the dots are smaller and the predictions are a band."""


def apart(result: Solution) -> list[int]:
    """The measured quantities that are no state."""
    labels = result.observations.labels.tolist() if result.observations else []
    return [index for index, text in enumerate(labels) if text.strip() not in result.states]


def draw_on(axes: Axes, result: Solution, state: int) -> list[Any]:
    """Returns the entries of the legend."""
    if (record := result.observations) is None:
        return []
    own = [index for index, text in enumerate(record.labels.tolist()) if text.strip() == result.states[state]]
    dots = [_draw_dots(axes, record, index) for index in own]
    axes.set(ylim=padded(axes.dataLim.intervaly))
    return dots


def draw_apart(axes: Axes, result: Solution, index: int) -> list[Any]:
    record = result.observations
    assert record
    entries: list[Any] = [_draw_dots(axes, record, index)]
    if record.predicted is not None and record.predicted_covariance is not None:
        mean, margin = record.predicted[:, index], 2 * np.sqrt(record.predicted_covariance[:, index, index])
        style: dict[str, Any] = {"color": BLUE, "alpha": 0.45, "zorder": 1, "label": "predicted ± 2 s.d."}
        if len(mean) > _MANY:
            entries.append(axes.fill_between(record.times, mean - margin, mean + margin, linewidth=0, **style))
        else:
            entries.append(axes.vlines(record.times, mean - margin, mean + margin, linewidth=2, **style))
    shown = axes.dataLim.intervaly
    axes.set(xlim=padded(result.history.times), ylim=padded(shown if np.isfinite(shown).all() else np.zeros(2)))
    label(axes, title=str(record.labels[index]))
    return entries


def _draw_dots(axes: Axes, record: ObservationRecord, index: int) -> Line2D:
    size = 1.2 if len(record.times) > _MANY else 3.5
    return axes.plot(
        record.times, record.values[:, index], "o", color=ORANGE, markersize=size, markeredgewidth=0, label="measured"
    )[0]
