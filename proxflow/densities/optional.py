"""Work that may improve a density, and must never fail a job."""

from collections.abc import Iterator
from contextlib import contextmanager

from proxflow.errors import DivergedError
from proxflow.expressions.graph import Graph
from proxflow.paths.failures import EventError

_OPERATIONS = 2 * 10**6


class AbandonedError(Exception):
    """The work has gone wrong, or would cost too much."""


@contextmanager
def optional(graph: Graph) -> Iterator[None]:
    """Ends quietly if it fails. It has a budget of operations of its own, and leaves the job's as it was."""
    left, graph.budget = graph.budget - graph.size, graph.size + _OPERATIONS
    try:
        yield
    except (AbandonedError, DivergedError, EventError, ArithmeticError, ValueError):
        pass  # The last stands for a spent budget, a singular matrix, and numbers that are not finite.
    finally:
        graph.budget = graph.size + left
