"""Work that may improve a density. It may fail for a known reason, and then leaves the job as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numpy.linalg import LinAlgError

from proxflow.errors import DivergedError, LimitError
from proxflow.expressions.graph import Graph
from proxflow.paths.failures import EventError

_OPERATIONS = 2 * 10**6
"""The work may add so many to the graph, whatever the job itself has left."""
_CAUSES = {
    LimitError: "its expressions grew too large",
    LinAlgError: "it met a singular matrix",
    DivergedError: "its paths did not stay finite",
    EventError: "an event failed on its paths",
}


class DeclinedError(Exception):
    """The work does not suit the law, has gone wrong, or would cost too much. Its text says which."""


@contextmanager
def optional(graph: Graph, on_failure: Callable[[str], object]) -> Iterator[None]:
    """A known failure ends the block, and `on_failure` gets its reason. Any other error is a bug, and fails the job."""
    left = graph.budget - graph.size
    graph.budget = graph.size + _OPERATIONS
    try:
        yield
    except (DeclinedError, LimitError, LinAlgError, DivergedError, EventError) as error:
        on_failure(next((text for kind, text in _CAUSES.items() if isinstance(error, kind)), str(error)))
    finally:
        graph.budget = graph.size + left
