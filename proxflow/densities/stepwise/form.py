"""What the recursion needs from a model: a transport cost, an energy and a way back to the user's units."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.graph import Node
from proxflow.models.system import System


class Steps(NamedTuple):
    """S consecutive steps of n points."""

    points: Array
    """(S + 1)×d×n, before and after each step."""
    times: Array
    sizes: Array
    fields: Array
    """The mean field's values, with a column for each step."""


class Terms(NamedTuple):
    """The cost of going from old point i to new point j is |oldᵢ − newⱼ|²."""

    old: Array
    new: Array
    energy: Array
    """βψ at the old points, S×n, up to a constant."""
    stiffness: Array
    """β/h for each step, so that r = 1 / (1 + stiffness·ε)."""


class Form(ABC):
    """One type of model, written as the gradient flow that the recursion takes."""

    @abstractmethod
    def terms(self, steps: Steps) -> Terms: ...

    def coordinates(self, points: Array, time: float) -> Array:
        """d×n points in the coordinates that ε is measured in."""
        return points

    def log_stretch(self, points: Array) -> Array | float:
        """The log of the volume in the recursion's coordinates of a unit volume in the user's."""
        return 0.0

    def log_cost_stretch(self, size: float) -> float:
        """The same for the coordinates of the cost against the recursion's, on a step of this size."""
        return 0.0


class AlongSteps:
    """Expressions of the state and the time, at the points of many steps at once."""

    def __init__(self, system: System, outputs: list[Node]) -> None:
        self._program = system.program(outputs)

    def __call__(self, points: Array, steps: Steps) -> Array:
        """From S×d×n points to outputs×S×n values."""
        values = np.vstack([steps.times, steps.times + steps.sizes / 2, steps.fields])
        return self._program.along(points, values).transpose(1, 0, 2)


def refusal(need: str, *place: str) -> RequestError:
    return RequestError.at(f"`stepwise` needs {need}. Use the `mixture` method, which has no such need.", *place)
