"""Redraws the pictures of the README and the guides. Run `python -m benchmarks.pictures`."""

import ast
import json
import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import proxflow
from proxflow.examples import example
from proxflow.plots import moments, png
from proxflow.plots.sheet import label, style
from proxflow.plots.text import INK

DOCS = Path(__file__).parents[1] / "docs"
WELL = example("double_well") | {"seed": 1}
X, Y = np.linspace(-2.8, 2.8, 240), np.linspace(-3.2, 4.8, 240)


def draw_density(axes: Axes, result: proxflow.Result, index: int) -> None:
    """The fitted density as a function, under some of the points."""
    time, grid = result.times[index], np.stack(np.meshgrid(X, Y), axis=-1)
    density = np.exp(result.log_density_at(grid.reshape(-1, 2), time)).reshape(len(Y), len(X))
    axes.contourf(X, Y, density, np.linspace(0, 0.185, 25), cmap="magma", extend="max")
    axes.scatter(*result.points[index, :500].T, s=2.2, color="white", alpha=0.7, linewidths=0)
    axes.set(xlim=X[[0, -1]], ylim=Y[[0, -1]])
    label(axes, "x", "" if index else "y", f"Density at t = {time:g}")
    axes.tick_params(labelleft=not index)


def readme_picture() -> Figure:
    figure = Figure(figsize=(12, 3.3), dpi=150, layout="constrained")
    *planes, fan = map(style, figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.4]))
    result = proxflow.propagate(WELL | {"ensemble": 200_000})
    for index, axes in enumerate(planes):
        draw_density(axes, result, index)
    levels = [0.05, 0.15, 0.25, 0.5, 0.75, 0.85, 0.95]
    dense = {"times": 3 * np.linspace(0, 1, 61) ** 2, "quantiles": levels, "method": "samples"}
    entries = moments.draw_state(fan, proxflow.propagate(WELL | dense | {"ensemble": 200_000}), 0)
    fan.legend(handles=entries, frameon=False, fontsize=8.5, labelcolor=INK, ncols=2)
    label(fan, "t", "x", "Forecast of x")
    return figure


def main() -> None:
    guide = (DOCS / "forecasting.md").read_text(encoding="utf-8")
    rate = json.loads(re.findall(r"```json\n(.*?)```", guide, re.DOTALL)[0])
    (DOCS / "images/fan.png").write_bytes(png(proxflow.propagate(rate), "moments"))
    rate["model"]["events"] = {"cap": {"when": "rate >= 0.06"}}
    (DOCS / "images/events.png").write_bytes(png(proxflow.propagate(rate), "events"))
    mast = ast.literal_eval(re.findall(r"mast = (\{.*?\n\})", guide, re.DOTALL)[0])
    (DOCS / "images/examples.png").write_bytes(png(proxflow.propagate(mast), "examples"))
    (DOCS / "images/density.png").write_bytes(png(proxflow.propagate(WELL), "density"))
    readme_picture().savefig(DOCS / "images/readme.png", metadata={"Software": None})


if __name__ == "__main__":
    main()
