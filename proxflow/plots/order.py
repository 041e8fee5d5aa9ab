"""What a plot is to show, and where: on a new sheet, or in the user's own axes."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from api_schemas.dates import as_text
from proxflow.errors import RequestError
from proxflow.outputs.solution import Solution, When
from proxflow.plots.sheet import ORANGE, columns_for, finish, omitted, panels, spaced
from proxflow.plots.time_axis import time_titles

States = str | int | Iterable[str | int]
Times = When | Iterable[When]
_MOST_STATES = 24
_MOST_PANELS = 48
_SPEEDS = ("v{}", "v_{}", "d{}", "{}dot", "{}_dot")
"""How people name the rate of a state."""


@dataclass(frozen=True)
class Order:
    """The result, states, times and axes that were chosen for one plot."""

    result: Solution
    chosen_states: list[int] | None
    chosen_times: list[int] | None
    axes: list[Axes] | None
    narrow: bool
    """One column, as for a phone."""

    @classmethod
    def of(cls, result: Solution, states: States | None, times: Times | None, ax: Any, narrow: bool) -> "Order":
        axes = None if ax is None else list(np.ravel(np.array(ax, object)))
        if axes is not None and not all(isinstance(one, Axes) for one in axes):
            raise RequestError.at("Needs Matplotlib axes, or a list of them.", "ax")
        return cls(
            result,
            None if states is None else [result.state_index(one, "states") for one in _listed(states, "states")],
            None
            if times is None
            else sorted({result.time_index(one, "times") for one in _listed(as_text(times), "times")}),
            axes,
            narrow,
        )

    @property
    def states(self) -> list[int]:
        return self.chosen_states or list(range(min(len(self.result.states), _MOST_STATES)))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each state with the next. In space, where that would pair z with vx, each position goes with its velocity."""
        states = self.states
        names = self.result.states
        moving = [(i, names.index(one)) for i in states for form in _SPEEDS if (one := form.format(names[i])) in names]
        if not self.chosen_states and len(moving) % 2 and 2 * len(moving) == len(states):
            return moving
        return [*pairwise(states)][::2] + [(states[-2], states[-1])] * (len(states) % 2)

    def on_stopped(self, times: list[int]) -> str:
        """For a plot of the paths that still move."""
        if (survival := self.result.survival) is None or survival[times].min() == 1:
            return ""
        gone = time_titles(self.result, [time for time in times if not survival[time]][:1])
        return "Stopped paths are left out" + (f", and by {gone[0]} that is all of them." if gone else ".")

    def times(self, most: int) -> list[int]:
        return self.chosen_times or spaced(len(self.result.times), most)

    def omissions(self, times: list[int] | None = None) -> list[str]:
        result = self.result
        return [
            "" if times is None else omitted(len(times), len(result.times), "output times"),
            omitted(len(set(self.states)), len(result.states), "states"),
        ]

    def refuse(self, kind: str, *choices: str) -> None:
        for name in choices:
            if getattr(self, f"chosen_{name}"):
                raise RequestError.at(f"The `{kind}` plot has no {name} to choose.", name)

    def columns(self, count: int) -> int:
        return 1 if self.narrow else columns_for(count)

    def panels(self, count: int, columns: int | None = None, aspect: float = 0.68) -> tuple[Figure, list[Axes]]:
        if count > _MOST_PANELS:
            raise RequestError.at(f"That makes {count} panels, and {_MOST_PANELS} fit. Choose fewer.", "times")
        if self.axes is None:
            return panels(count, 1 if self.narrow else columns, aspect, self.narrow)
        if len(self.axes) != count:
            raise RequestError.at(
                f"This plot has {count} panels, and you gave {len(self.axes)} axes. Give one for each, or choose "
                "fewer `states` or `times`.",
                "ax",
            )
        figure = self.axes[0].figure.figure
        assert isinstance(figure, Figure)
        return figure, self.axes

    def finish(self, figure: Figure, title: str, notes: list[str], legend: list[Any] | None = None) -> Figure:
        """The user's own figure gets no heading, but it does get the warnings. Each label is in the legend once."""
        legend = legend and list({entry.get_label(): entry for entry in legend}.values())
        if self.axes is None:
            return finish(figure, self.result, title, notes, legend)
        if legend:
            self.axes[0].legend(handles=legend, frameon=False, fontsize="small")
        if codes := ", ".join(warning.code for warning in self.result.warnings):
            first = self.axes[0]
            first.text(0.01, 0.01, f"Warnings: {codes}", transform=first.transAxes, color=ORANGE, fontsize="x-small")
        return figure


def _listed(choice: Any, name: str) -> list[Any]:
    chosen = list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    if not 0 < len(chosen) <= (most := _MOST_STATES if name == "states" else 1000):
        raise RequestError.at(f"Choose from 1 to {most:,}.", name)
    return chosen
