"""What the plots share: colours, a grid of panels, their labels and limits, and a heading."""

import io
import math
import sys
import textwrap
from importlib import import_module
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from proxflow.common.arrays import Array
from proxflow.errors import UnavailableError
from proxflow.outputs.solution import Solution
from proxflow.plots.text import INK, MUTED, literal

BLUE = "#2b74c7"
NAVY = "#12355b"
ORANGE = "#c2570c"
_GRID = "#e9edf1"
_FRAME = "#b8c2cc"
_NARROW = 4.2
"""Inches. On a phone its text comes out at about its own size."""
_MARGIN = 0.16
_LINE = 0.19
"""Inches: around the heading, and for each of its lines."""
_ENTRY = 0.5
_LETTER = 0.07
"""Inches of a legend: for an entry's symbol and margins, and for each letter."""


class Sheet(Figure):
    """A figure that a notebook shows even though pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """In the notebook if there is one, and otherwise in a window until that is closed."""
        if (shell := sys.modules.get("IPython")) and hasattr(shell.get_ipython(), "kernel"):
            import_module("IPython.display").display(self)
            return
        from matplotlib import pyplot

        window = pyplot.figure(figsize=tuple(self.get_size_inches()), dpi=self.dpi)
        if not window.canvas.required_interactive_framework:
            pyplot.close(window)
            raise UnavailableError('There is no screen to show it on. Save it, as with .savefig("plot.png").')
        window.canvas.figure = self
        self.set_canvas(window.canvas)
        pyplot.show()


def panels(count: int, columns: int | None, aspect: float, narrow: bool) -> tuple[Figure, list[Axes]]:
    """A figure with that many panels, row by row. `aspect` is a panel's height over its width."""
    columns = columns or columns_for(count)
    rows = math.ceil(count / columns)
    width = _NARROW if narrow else {1: 7.5, 2: 9.0, 3: 10.5}.get(columns, 12.0)
    aspect = max(aspect, 0.66) if narrow else aspect
    height = rows * min(aspect * width / columns, 4.4)
    figure = Sheet(figsize=(width, height), dpi=130, facecolor="white", layout="constrained")
    FigureCanvasAgg(figure)
    grid = figure.add_gridspec(rows, columns)
    return figure, [style(figure.add_subplot(grid[index])) for index in range(count)]


def columns_for(count: int) -> int:
    return count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4


def style(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(_FRAME)
    axes.tick_params(color=_FRAME, labelcolor=MUTED, labelsize=8.5, length=3)
    axes.grid(color=_GRID, linewidth=0.7)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        numbers = ScalarFormatter()
        numbers.set_powerlimits((-3, 5))
        axis.set_major_formatter(numbers)
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.get_offset_text().set(fontsize=8, color=MUTED)
    return axes


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    for write, name in ((axes.set_xlabel, x), (axes.set_ylabel, y), (axes.set_title, title)):
        if name:
            text, properties = literal(name, 22 if write == axes.set_ylabel else 28)
            write(text, **properties)
    if len(x) > 12:
        axes.xaxis.labelpad = 14  # Below the power of ten at the end of the axis.


def remark(axes: Axes, words: str) -> None:
    """In a panel that has nothing to show."""
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, words, color=MUTED, ha="center", transform=axes.transAxes)


def colour_bar(figure: Figure, grid: list[Axes], colours: ScalarMappable, name: str) -> None:
    shrink = min(1.0, 3.5 / figure.get_figheight())
    bar = figure.colorbar(colours, ax=grid, pad=0.015, aspect=24, shrink=shrink)
    bar.set_label(name, color=INK, fontsize=10)
    bar.ax.tick_params(labelcolor=MUTED, labelsize=8.5, length=0)
    bar.ax.spines[:].set_visible(False)


def finish(figure: Figure, result: Solution, title: str, notes: list[str], legend: list[Any] | None = None) -> Figure:
    """Adds the heading and the legend. A picture travels without its result, so it names the warnings."""
    width, height = figure.get_size_inches()
    lines = [(line, MUTED) for line in textwrap.wrap(" ".join(filter(None, notes)), int(14 * width))]
    if result.warnings:
        doubts = "Warnings: " + ", ".join(warning.code for warning in result.warnings)
        lines += [(line, ORANGE) for line in textwrap.wrap(doubts, int(14 * width))]
    across = min(len(legend or [""]), 2 if width <= _NARROW else _most_across(legend or [], width))
    top = 2 * _MARGIN + _LINE * (len(lines) + 0.8)
    bottom = 0.17 + _LINE * math.ceil(len(legend) / across) if legend else 0.04
    height += top + bottom
    figure.set_size_inches(width, height)
    room = (0.006, bottom / height, 0.984, 1 - (top + bottom) / height)
    figure.set_layout_engine("constrained", rect=room, h_pad=0.06, w_pad=0.06)

    left = _MARGIN / width
    first = height - _MARGIN
    figure.text(left, first / height, title, va="top", color=INK, fontsize=12.5, fontweight="bold")
    for row, (line, colour) in enumerate(lines):
        place = (first - _LINE * (row + 1.3)) / height
        figure.text(left, place, line, va="top", color=colour, fontsize=9, parse_math=False, usetex=False)
    if legend:
        options = {"frameon": False, "fontsize": 9, "labelcolor": INK, "columnspacing": 1.4, "handlelength": 1.5}
        figure.legend(handles=legend, loc="lower center", ncols=across, **options)
    return figure


def _most_across(legend: list[Any], width: float) -> int:
    """Of a legend's entries, so that rows are even and none runs off the sheet."""
    rows = math.ceil(sum(_ENTRY + _LETTER * len(entry.get_label()) for entry in legend) / (0.9 * width))
    return math.ceil(len(legend) / rows) if rows else 1


def tint(shade: float) -> tuple[float, float, float]:
    """Of blue. It is opaque, so that a legend shows the very colours that overlapping bands have."""
    red, green, blue = (1 - shade * (1 - part) for part in to_rgb(BLUE))
    return red, green, blue


def spaced(count: int, most: int) -> list[int]:
    """At most that many of `count` indices, evenly spaced and with the last."""
    return sorted({round(index) for index in np.linspace(count - 1, 0, min(count, most))})


def omitted(shown: int, total: int, what: str) -> str:
    return f"Shows {shown:,} of {total:,} {what}." if shown < total else ""


def padded(values: Array) -> tuple[float, float]:
    """Limits of an axis for these values, even if they are all the same."""
    low = float(values.min())
    high = float(values.max())
    margin = 0.05 * (high - low) if high - low > 1e-13 * abs(high) else 0.1 * abs(high) or 1.0
    return low - margin, high + margin
