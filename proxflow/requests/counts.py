"""The limits on how many of each thing a request has."""

import math
from collections.abc import Mapping
from typing import Any

from api_schemas.limits import Limits
from api_schemas.models import LinearModel, Model, SdeModel
from api_schemas.request import MOST_METADATA, Request
from api_schemas.studies import MOST_REGIONS
from proxflow.errors import LimitError, RequestError
from proxflow.requests.document import part_of


def check_map_sizes(request: Any, limits: Limits) -> None:
    """This comes before the schema, which would take a minute over a million entries. The request may be anything."""
    model = part_of(request, "model")
    initial = part_of(request, "initial")
    many = limits.max_definitions
    states = limits.max_states
    for whole, place, name, limit, what in (
        *((model, "model", name, many, name) for name in ("definitions", "inputs", "tables", "averages", "extremes")),
        (model, "model", "events", limits.max_events, "events"),
        (model, "model", "boundaries", states, "states"),
        (initial, "initial", "laws", states, "states"),
        (initial, "initial", "add", states, "states"),
        (initial, "initial", "stopped_by", limits.max_events + 2 * states, "events"),
    ):
        if entries := _entries(whole, name):
            check_limit(len(entries), limit, what, place, name)
    check_limit(len(_entries(request, "metadata")), MOST_METADATA, "texts", "metadata")
    check_limit(len(_entries(request, "regions")), MOST_REGIONS, "regions", "regions")
    if events := _entries(model, "events").values():
        draws, records, resets = (
            [len(_entries(event, name)) for event in events] for name in ("draws", "record", "then")
        )
        check_limit(sum(draws), limits.max_events, "draws", "model", "events")
        check_limit(sum(records), many, "recorded values", "model", "events")
        check_limit(max(resets), states, "states to reset", "model", "events")


def _entries(whole: Any, name: str) -> Mapping[Any, Any]:
    found = part_of(whole, name)
    return found if found is not None and isinstance(found, Mapping) else {}


def check_counts(request: Request, limits: Limits) -> None:
    """The limits that cost nothing to check come before any expression is read."""
    model = request.model
    states = {"linear": "A", "langevin": "positions"}.get(model.type, "states")
    check_limit(len(model.state_names), limits.max_states, "states", "model", states)
    noises = "B" if model.type == "linear" else "diffusion"
    check_limit(_count_noises(model), limits.max_states, "independent noises", "model", noises)
    check_limit(len(request.times), limits.max_times, "output times", "times")
    rows = sum(len(series.times) for series in (model.inputs or {}).values())
    check_limit(rows, limits.max_input_rows, "rows of inputs", "model", "inputs")
    rows += sum(math.prod(map(len, table.axes)) for table in (model.tables or {}).values())
    check_limit(rows, limits.max_input_rows, "values of inputs and tables", "model", "tables")
    events = list((model.events or {}).values())
    check_limit(
        sum(len(event.at or ()) for event in events), limits.max_event_times, "times in `at`", "model", "events"
    )
    values = 0
    for index, sensor in enumerate(request.sensors):
        place = request.sensor_place(index)
        form = "function" if sensor.function else "laws" if sensor.laws else "names"
        check_limit(sensor.width, limits.max_states, "measured quantities", *place, form)
        check_limit(len(sensor.then or ()), limits.max_states, "states to reset", *place, "then")
        values += len(sensor.times) * (sensor.width + len(sensor.columns or ()))
        check_limit(values, limits.max_observations, "measured values", *place, "values")
    check_limit(request.particles or 0, limits.max_ensemble, "particles", "particles")
    check_limit(request.ensemble or 0, limits.max_ensemble, "paths", "ensemble")
    span = request.times[-1] - request.start_time
    if span != 0 and not 1e-140 < span < 1e140:
        raise RequestError.at("The time from the start must lie between 1e-140 and 1e140.", "times")


def _count_noises(model: Model) -> int:
    rows = model.B if isinstance(model, LinearModel) else model.diffusion if isinstance(model, SdeModel) else 0
    return len(rows[0]) if isinstance(rows, list) and isinstance(rows[0], list) else 0


def check_limit(figure: float, limit: float, what: str, *place: str | int, remedy: str = "") -> None:
    if figure > limit:
        figure_text, limit_text = (f"{n:,.0f}" if 10 <= n < 1e11 else f"{n:.3g}" for n in (figure, limit))
        raise LimitError.at(f"Needs {figure_text} {what}, and the limit is {limit_text}. {remedy}".strip(), *place)
