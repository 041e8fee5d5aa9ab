"""The pictures of a result. They leave pyplot and Matplotlib's global settings alone."""

import io
import threading
from typing import Any

from matplotlib.figure import Figure

from api_schemas.base import shorten, suggest
from api_schemas.queries import PlotFormat, PlotKind
from proxflow.errors import RequestError
from proxflow.outputs.solution import Solution
from proxflow.plots import (
    cloud,
    density,
    entropy,
    events,
    examples,
    fit,
    marginals,
    moments,
    recorded,
    regions,
    residuals,
    timings,
)
from proxflow.plots.order import Order, States, Times

__all__ = ["figure", "picture", "png"]

_KINDS = {
    "cloud": cloud.draw,
    "density": density.draw,
    "marginals": marginals.draw,
    "moments": moments.draw,
    "residuals": residuals.draw,
    "events": events.draw,
    "examples": examples.draw,
    "recorded": recorded.draw,
    "regions": regions.draw,
    "entropy": entropy.draw,
    "free_energy": entropy.draw_free_energy,
    "fit": fit.draw,
    "timings": timings.draw,
}
_UNSTAMPED: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Creator": None, "Date": None},
    "pdf": {"Creator": None, "Producer": None, "CreationDate": None},
}
_ONE_AT_A_TIME = threading.RLock()
"""Matplotlib shares its text caches and parsers among threads, with no lock of its own."""


def figure(
    result: Solution,
    kind: PlotKind = "cloud",
    *,
    states: States | None = None,
    times: Times | None = None,
    ax: Any = None,
    narrow: bool = False,
) -> Figure:
    """A new figure, to restyle or to save in any format, or else that of the axes in `ax`."""
    if kind not in _KINDS:
        hint = suggest(str(kind), _KINDS) or f" The kinds are {', '.join(_KINDS)}."
        raise RequestError.at(f"'{shorten(str(kind))}' is not a kind of plot.{hint}", "kind")
    with _ONE_AT_A_TIME:
        return _KINDS[kind](Order.of(result, states, times, ax, narrow))


def picture(result: Solution, kind: PlotKind = "cloud", format: PlotFormat = "png", **choices: Any) -> bytes:
    """The figure as a file. Any thread may call this."""
    if format not in _UNSTAMPED:
        raise RequestError.at(f"Must be one of {', '.join(_UNSTAMPED)}.", "format")
    buffer = io.BytesIO()
    with _ONE_AT_A_TIME:
        figure(result, kind, **choices).savefig(buffer, format=format, dpi="figure", metadata=_UNSTAMPED[format])
    return buffer.getvalue()


def png(result: Solution, kind: PlotKind = "cloud") -> bytes:
    return picture(result, kind)
