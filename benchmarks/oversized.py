"""For each list and table of a request, a body in which it is too long."""

from collections.abc import Callable
from typing import Any, NamedTuple

from api_schemas.limits import Limits
from benchmarks.cases import sde

BASE = sde("-x", 1, 0, 1, [1], method="samples", ensemble=200, step=0.1)
_LIMITS = Limits()
_LAW = {"type": "exponential", "scale": 1}


class Oversized(NamedTuple):
    body: Callable[[int], dict[str, Any]]
    """With so many entries."""
    limit: int
    pointer: str
    most: int
    """About as many entries as fit in a body."""
    route: str = "/v1/jobs"


def _model(**fields: Any) -> dict[str, Any]:
    return BASE | {"model": BASE["model"] | fields}


def _named(count: int, entry: Any) -> dict[str, Any]:
    return {f"n{index}": entry for index in range(count)}


def _series(count: int) -> dict[str, Any]:
    return {"times": list(range(count)), "values": [0] * count}


def _observed(rows: int, width: int) -> dict[str, Any]:
    values = [[0] * width if width > 1 else 0] * rows
    seen = {"times": list(range(rows)), "values": values, "function": ["x"] * width, "covariance": 1}
    return BASE | {"times": [rows], "observations": seen}


def _event(**fields: Any) -> dict[str, Any]:
    return _model(events={"e": fields})


_STATES, _EVENTS, _DEFINITIONS = _LIMITS.max_states, _LIMITS.max_events, _LIMITS.max_definitions
OVERSIZED = {
    "definitions": Oversized(
        lambda n: _model(definitions=_named(n, "x")), _DEFINITIONS, "/model/definitions", 1_900_000
    ),
    "inputs": Oversized(lambda n: _model(inputs=_named(n, _series(2))), _DEFINITIONS, "/model/inputs", 400_000),
    "rows of inputs": Oversized(
        lambda n: _model(inputs={"u": _series(n)}), _LIMITS.max_input_rows, "/model/inputs", 1_450_000
    ),
    "correlation": Oversized(lambda n: _model(correlation=[[0]] * n), _STATES, "/model/correlation", 1_450_000),
    "boundaries": Oversized(
        lambda n: _model(boundaries=_named(n, {"type": "reflecting", "lower": 0})),
        _STATES,
        "/model/boundaries",
        700_000,
    ),
    "events": Oversized(lambda n: _model(events=_named(n, {"rate": 1})), _EVENTS, "/model/events", 1_400_000),
    "times of an event": Oversized(
        lambda n: _event(at=list(range(n))), _LIMITS.max_event_times, "/model/events", 2_900_000
    ),
    "draws": Oversized(
        lambda n: _event(rate=1, then={"x": 0}, draws=_named(n, _LAW)), _EVENTS, "/model/events", 700_000
    ),
    "resets": Oversized(lambda n: _event(rate=1, then=_named(n, 0)), _STATES, "/model/events", 2_400_000),
    "independent laws": Oversized(
        lambda n: BASE | {"initial": {"type": "independent", "laws": _named(n, _LAW)}},
        _STATES,
        "/initial/laws",
        700_000,
    ),
    "observations": Oversized(lambda n: _observed(n, 1), _LIMITS.max_observations, "/observations/values", 1_450_000),
    "measured quantities": Oversized(lambda n: _observed(1, n), _STATES, "/observations/function", 1_450_000),
    "metadata": Oversized(lambda n: BASE | {"metadata": _named(n, "")}, 16, "/metadata", 2_300_000),
    "max_components": Oversized(
        lambda n: BASE | {"method": {"type": "mixture", "max_components": n}}, 10**6, "/method/max_components", 10**15
    ),
    "items": Oversized(lambda n: {"request": BASE, "items": [{}] * n}, 10_000, "/items", 1_450_000, "/v1/batches"),
}
