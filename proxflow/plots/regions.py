"""Each region: the smallest parts of its plane that hold its shares of the paths, and the ellipses that do."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from api_schemas.result import RegionRecord
from proxflow.common.arrays import Array
from proxflow.errors import UnavailableError
from proxflow.outputs.formats.studies import regions_of
from proxflow.outputs.formats.study_text import percent
from proxflow.plots.order import Order
from proxflow.plots.sheet import NAVY, ORANGE, label, omitted, padded, remark, tint
from proxflow.plots.time_axis import time_titles

_TURN = np.linspace(0, 2 * np.pi, 181)
_ELLIPSE: dict[str, Any] = {"color": ORANGE, "linewidth": 1.1, "linestyle": "--"}
_CENTER: dict[str, Any] = {"color": NAVY, "marker": "+", "markersize": 8, "linestyle": ""}


def draw(order: Order) -> Figure:
    order.refuse("regions", "states")
    if not (regions := regions_of(result := order.result)):
        raise UnavailableError("This result has no regions. The request needs `regions`.")
    timed = sum(not region.event for region in regions.values())
    times = order.times(6 if timed == 1 else 3 if timed <= 4 else 1)
    moments = list(zip(times, time_titles(result, times), strict=True))
    panels = [
        (region, index, f"{name}, {title}")
        for name, region in regions.items()
        for index, title in ([(0, f"at {region.event}")] if region.event else moments)
    ]
    figure, grid = order.panels(len(panels), aspect=0.8)
    shares = np.unique(np.concatenate([region.levels for region in regions.values()]))
    shades = dict(zip(shares, np.linspace(0.8, 0.16, len(shares)) if len(shares) > 1 else [0.3], strict=True))
    for axes, (region, index, title) in zip(grid, panels, strict=True):
        _draw_region(axes, region, index, shades)
        label(axes, region.of[0], region.of[1], title)
    legend: list[Any] = [Patch(color=tint(shade), label=percent(share)) for share, shade in shades.items()]
    legend += [Line2D([], [], label="ellipses", **_ELLIPSE), Line2D([], [], label="mean", **_CENTER)]
    notes = [
        "Each shade is the smallest region that holds its share of the paths, and each ellipse holds that share too.",
        "At an event, they are the paths on which it fired." * (timed < len(regions)),
        "Stopped paths count where they stopped." * bool(timed and order.on_stopped(times)),
        omitted(len(times), len(result.times), "output times") * bool(timed),
    ]
    is_empty = all(np.isnan(region.angle[index]) for region, index, _ in panels)
    return order.finish(figure, "Regions", notes, None if is_empty else legend)


def _draw_region(axes: Axes, region: RegionRecord, index: int, shades: dict[float, float]) -> None:
    if np.isnan(angle := region.angle[index]):
        remark(axes, "It happens on no path.")
        return
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    drawn = [region.outlines[index].reshape(-1, 2)]
    for share in np.argsort(-region.levels):
        if rings := _rings(region.outlines[index, share]):
            colour = tint(shades[region.levels[share]])
            axes.add_patch(PathPatch(Path.make_compound_path(*rings), facecolor=colour, edgecolor=NAVY, linewidth=0.5))
        drawn.append(region.center[index] + np.c_[np.cos(_TURN), np.sin(_TURN)] * region.axes[index, share] @ turn)
        axes.plot(*drawn[-1].T, **_ELLIPSE)
    axes.plot(*region.center[index], **_CENTER)
    x, y = np.vstack(drawn).T
    axes.set(xlim=padded(x[~np.isnan(x)]), ylim=padded(y[~np.isnan(y)]))


def _rings(outline: Array) -> list[Path]:
    """A hole runs the other way round, and so stays unfilled."""
    parts = (part[~np.isnan(part[:, 0])] for part in np.split(outline, np.flatnonzero(np.isnan(outline[:, 0]))))
    return [Path(part, closed=True) for part in parts if len(part) > 3]
