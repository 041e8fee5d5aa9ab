"""One sensor's observations, as nodes and arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import SolveError
from proxflow.expressions.assembler import Program
from proxflow.expressions.calculus import jacobian
from proxflow.expressions.graph import VARYING, Node
from proxflow.models.reading_laws import ReadingLaw


@dataclass(frozen=True, eq=False)
class GaussianErrors:
    """The observation model y = h(x, t) + v, with v ~ N(0, R). R may depend on the states and the time."""

    function: list[Node]
    covariance: Array
    """The entries that are numbers, and 0 for the others."""
    entries: dict[tuple[int, int], Node]
    """Those others, by row and column."""
    periods: Array
    """Zero where an error does not wrap."""

    @property
    def nodes(self) -> list[Node]:
        return [*self.function, *self.entries.values()]

    @property
    def depends_on_states(self) -> bool:
        return any(entry.rank == VARYING for entry in self.entries.values())

    def covariances(self, entries: Array) -> Array:
        """m×m×n, from a row of values for each of the `entries`."""
        found = np.repeat(self.covariance[:, :, None], entries.shape[1], axis=2)
        found[tuple(zip(*self.entries, strict=True))] = entries
        return found


class Law(NamedTuple):
    """The kind of one quantity's law, with an expression for each of its fields."""

    kind: type[ReadingLaw]
    fields: list[Node]


@dataclass(frozen=True, eq=False)
class NamedErrors:
    """An observation model in which each quantity has a law of its own, independent of the others given the state."""

    laws: list[Law]

    @property
    def nodes(self) -> list[Node]:
        return [field for law in self.laws for field in law.fields]


@dataclass(frozen=True, eq=False)
class LogLikelihoodErrors:
    """An observation model that is written as log p(y | x, t)."""

    log_likelihood: Node
    """The entries of a row are among the sensor's `symbols`."""

    @property
    def nodes(self) -> list[Node]:
        return [self.log_likelihood]


@dataclass(frozen=True, eq=False)
class Sensor:
    """A table of readings, with their observation model and what follows each reading."""

    field: str
    """Its place in the request, for a message."""
    name: str | None
    times: Array
    values: Array
    """A row for each time, with NaN for a gap."""
    labels: list[str]
    centres: list[str]
    """The text of what each quantity is centred on, or nothing."""
    states: list[Node]
    symbols: list[Node]
    """For what is known at each time: the time, the middle of the step, and the columns."""
    known: Array
    """A row of their values for each time."""
    errors: GaussianErrors | NamedErrors | LogLikelihoodErrors
    gate: float | None
    before_events: bool
    resets: dict[int, Node]
    """The new values of states, from `then`."""

    @property
    def title(self) -> str:
        """For a message."""
        return f"`{self.name or self.field}`"

    @property
    def new_states(self) -> list[Node]:
        """Every state, after `then`."""
        return [self.resets.get(index, state) for index, state in enumerate(self.states)]

    def function(self, nodes: Sequence[Node]) -> Callable[[Array, int], Array]:
        """The nodes, from d×n points and the index of a row."""
        program = Program(self.states, self.symbols, nodes)
        return lambda points, row: program(points, self.known[row])

    def slopes(self, nodes: Sequence[Node]) -> Callable[[Array, int], Array]:
        """The same for their Jacobian, which is m×d×n."""
        entries = self.function([entry for row in jacobian(nodes, self.states) for entry in row])
        return lambda points, row: entries(points, row).reshape(len(nodes), *points.shape)

    def reset(self, points: Array, row: int, weights: Array) -> Array:
        """d×n points after `then`."""
        found = self._reset(points, row)
        is_finite = (np.abs(found) < 1e140).all(axis=0)
        if weights @ ~is_finite:
            detail = f"At t = {self.times[row]:.10g}, `{self.field}.then` is not finite on some paths."
            raise SolveError(f"{detail} Guard it with max() or where().", "observation_failed")
        return np.where(is_finite, found, points)

    @cached_property
    def _reset(self) -> Callable[[Array, int], Array]:
        return self.function(self.new_states)
