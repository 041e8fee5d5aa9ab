"""The entropy and the free energy over time."""

import numpy as np
from matplotlib.figure import Figure

from api_schemas.result import Estimate
from proxflow.errors import UnavailableError
from proxflow.plots.moments import draw_estimate
from proxflow.plots.order import Order
from proxflow.plots.time_axis import label_time_axis


def draw(order: Order) -> Figure:
    """With the free energy, if there is one."""
    if order.result.entropy is None:
        raise UnavailableError('This result has no entropy. The request needs "entropy": true.')
    return _draw(order, ["entropy", *["free_energy"] * (order.result.free_energy is not None)])


def draw_free_energy(order: Order) -> Figure:
    if order.result.free_energy is None:
        detail = 'That takes "entropy": true, and the density of all the states of a `gradient` or `langevin` model.'
        raise UnavailableError(f"This result has no free energy. {detail}")
    return _draw(order, ["free_energy"])


def _draw(order: Order, names: list[str]) -> Figure:
    order.refuse(names[0], "states", "times")
    result = order.result
    titles = [name.replace("_", " ") for name in names]
    if (missing := np.isnan(result[names[0]])).all():
        raise UnavailableError(f"The {titles[0]} needs a density, and this result has none at any time.")
    figure, grid = order.panels(len(names), aspect=0.55 if len(names) == 1 else 0.72)
    for axes, name, title in zip(grid, names, titles, strict=True):
        line = draw_estimate(axes, result, title, Estimate(result[name], result[f"{name}_stderr"]))
        label_time_axis(axes, result)
    line.set_label("± 2 s.e., with the density's error")
    notes = [
        "The entropy is −E log ρ, and the free energy is the energy less the entropy over β."
        if "free_energy" in names
        else "The entropy is −E log ρ.",
        "Times with no density are left out." * bool(missing.any()),
        order.on_stopped(list(range(len(result.times)))),
    ]
    return order.finish(figure, " and ".join(titles).capitalize(), notes, [line])
