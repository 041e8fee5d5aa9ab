"""Where the solver's time went, and for `stepwise` what an update cost along the way."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import size_of
from proxflow.plots.order import Order
from proxflow.plots.sheet import BLUE, NAVY, label
from proxflow.plots.text import INK


def draw(order: Order) -> Figure:
    result = order.result
    order.refuse("timings", "states", "times")
    updates = result.diagnostics.get("update_seconds")
    settings = result.settings
    figure, grid = order.panels(2, aspect=0.62) if updates else order.panels(1, aspect=0.3)
    _draw_parts(grid[0], result)
    if updates:
        _draw_updates(grid[1], np.array(updates, float), result.diagnostics["steps"])
    work = (
        f"Method {settings.method['type']}, integrator {settings.integrator}, "
        f"{size_of(result)}, {result.diagnostics['steps']:,} steps."
    )
    return order.finish(figure, f"Solved in {_duration(result.timings.total)}", [work])


def _draw_parts(axes: Axes, result: Solution) -> None:
    parts = {name: result.timings[name] for name in ("setup", "paths", "proximal")}
    unit, scale = _unit(max(parts.values()))
    bars = axes.barh(range(3), [seconds / scale for seconds in parts.values()], height=0.6, color=BLUE)
    axes.bar_label(bars, [_duration(seconds) for seconds in parts.values()], padding=5, color=INK, fontsize=9)
    axes.set_yticks(range(3), ["setup", "paths", "proximal\n(the density)"], color=INK, fontsize=10)
    axes.invert_yaxis()
    axes.margins(x=0.18)
    axes.grid(False, axis="y")
    label(axes, f"time ({unit})")


def _draw_updates(axes: Axes, seconds: np.ndarray, steps: int) -> None:
    unit, scale = _unit(float(np.median(seconds)))
    edges = np.linspace(0, steps, len(seconds) + 1)
    axes.stairs(seconds / scale, edges, color=BLUE, alpha=0.15, fill=True, linewidth=0)
    axes.stairs(seconds / scale, edges, color=NAVY, baseline=None, linewidth=1.2)
    axes.set(xlim=(0, steps), ylim=(0, None))
    label(axes, "step", f"one update ({unit})")


def _unit(seconds: float) -> tuple[str, float]:
    return ("s", 1.0) if seconds >= 0.9995 or seconds == 0 else ("ms", 1e-3) if seconds >= 9.995e-4 else ("µs", 1e-6)


def _duration(seconds: float) -> str:
    unit, scale = _unit(seconds)
    return f"{seconds / scale:.3g} {unit}" if seconds < 100 else f"{seconds:,.0f} s"
