"""The pictures of a result. They leave pyplot and Matplotlib's global settings alone."""

import io
import threading

from matplotlib.figure import Figure

from api_schemas.base import shorten, suggest
from api_schemas.queries import PlotKind
from proxflow.errors import RequestError
from proxflow.outputs.solution import Solution
from proxflow.plots import cloud, events, marginals, moments, timings

__all__ = ["figure", "png"]

_KINDS = {
    "cloud": cloud.draw,
    "marginals": marginals.draw,
    "moments": moments.draw,
    "events": events.draw,
    "timings": timings.draw,
}
_ONE_AT_A_TIME = threading.RLock()
"""Matplotlib shares its text caches and parsers among threads, with no lock of its own."""


def figure(result: Solution, kind: PlotKind = "cloud") -> Figure:
    """A new figure, to restyle or to save in any format."""
    if kind not in _KINDS:
        hint = suggest(str(kind), _KINDS) or f" The kinds are {', '.join(_KINDS)}."
        raise RequestError.at(f"'{shorten(str(kind))}' is not a kind of plot.{hint}", "kind")
    with _ONE_AT_A_TIME:
        return _KINDS[kind](result)


def png(result: Solution, kind: PlotKind = "cloud") -> bytes:
    """The figure as a PNG file. Any thread may call this."""
    buffer = io.BytesIO()
    with _ONE_AT_A_TIME:
        figure(result, kind).savefig(buffer, format="png", dpi="figure", metadata={"Software": None})
    return buffer.getvalue()
