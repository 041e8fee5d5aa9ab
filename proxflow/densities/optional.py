"""Work that may improve a density. It may fail for a known reason, and then leaves the job as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numpy.linalg import LinAlgError

from proxflow.errors import DivergedError, LimitError
from proxflow.expressions.graph import Graph
from proxflow.paths.failures import EventError

_OPERATIONS = 2 * 10**6
_CAUSES = {
    LimitError: "its expressions grew too large",
    LinAlgError: "it met a singular matrix",
    DivergedError: "its paths did not stay finite",
    EventError: "an event failed on its paths",
}
_REASONS: ContextVar[dict[str, str]] = ContextVar("reasons")


class AbandonedError(Exception):
    """The work has gone wrong, or would cost too much. Its text says which."""


@contextmanager
def passing_over() -> Iterator[dict[str, str]]:
    """Gathers why each way to one density was passed over."""
    token = _REASONS.set(reasons := dict[str, str]())
    try:
        yield reasons
    finally:
        _REASONS.reset(token)


@contextmanager
def optional(graph: Graph, name: str) -> Iterator[None]:
    """It has a budget of operations of its own. Any error but these is a bug, and fails the job."""
    left, graph.budget = graph.budget - graph.size, graph.size + _OPERATIONS
    try:
        yield
    except (AbandonedError, LimitError, LinAlgError, DivergedError, EventError) as error:
        reason = next((text for kind, text in _CAUSES.items() if isinstance(error, kind)), str(error))
        _REASONS.get({}).setdefault(name, reason)
    finally:
        graph.budget = graph.size + left
