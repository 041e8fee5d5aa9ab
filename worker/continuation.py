"""Copies an earlier job's law into a request: on submission, or in the worker if that job had not ended."""

from typing import Any

from pydantic_core import PydanticCustomError

from api_schemas.base import Input
from api_schemas.dated import waits_for_origin
from api_schemas.initial import JobLaw, check_cover
from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.errors import RequestError
from proxflow.requests.reading import read_as, read_request
from proxflow.result import Result


class _Start(Input):
    """Checks a request's `job` law alone."""

    initial: JobLaw


def read_job_law(document: dict[str, Any]) -> JobLaw:
    """Without the rest of the request."""
    return read_as(_Start, {"initial": document["initial"]}).initial


def continued(document: dict[str, Any], law: JobLaw, result: Result, limits: Limits) -> tuple[dict[str, Any], Request]:
    """The document with the law and its time axis copied in, and its request."""
    document = document | inherited_axis(document, result)
    given = read_request(document, limits)
    try:
        time = float(result.times[result.time_index(law.time)])
    except RequestError as error:
        raise RequestError.at(error.errors[0].detail, "initial", "time") from None
    document |= {"initial": _initial(result, time, law, given.model.state_names), "start_time": time}
    if result.time_axis:
        del document["start_time"]  # The law carries it, and the request may count from another origin.
    request = read_request(document, limits)
    if "start_time" in given.model_fields_set and not _is_start(given.start_time, request, law):
        start = request.time_axis.texts([request.start_time])[0] if request.time_axis else repr(time)
        raise RequestError.at(f"Must be left out, or be the time of the job's law, {start}.", "start_time")
    return document, request


def inherited_axis(document: dict[str, Any], result: Result) -> dict[str, Any]:
    """The fields of the result's time axis that the document leaves out."""
    names = [name for name in ("time_unit", "time_origin") if document.get(name) is None]
    if result.time_axis:
        return {name: result.settings[name] for name in names}
    if "time_origin" in names and waits_for_origin(document):
        raise RequestError.at(
            "Is missing, and that job has no dates. Add the date at which its t was 0.", "time_origin"
        )
    return {}


def _is_start(time: float, request: Request, law: JobLaw) -> bool:
    if axis := request.time_axis:
        return axis.date_of(time) == axis.date_of(request.start_time)
    return time in (request.start_time, law.time)


def _initial(result: Result, time: float, law: JobLaw, states: list[str]) -> dict[str, Any]:
    try:
        check_cover(result.states, law.add or {}, states)
    except PydanticCustomError as error:
        raise RequestError.at(error.message(), *(error.context or {})["place"]) from None
    initial = result.as_initial(time) | law.model_dump(include={"add"}, exclude_none=True)
    if "laws" in initial:
        initial["laws"] = {name: one for name, one in initial["laws"].items() if name in states}
    return initial
