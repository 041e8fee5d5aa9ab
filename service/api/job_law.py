"""The `job` initial law: starting where an earlier job ended."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic_core import PydanticCustomError

from api_schemas.base import Input
from api_schemas.dated import waits_for_origin
from api_schemas.initial import JobLaw, check_cover
from api_schemas.limits import Limits
from api_schemas.problem import FieldError, pointer
from api_schemas.request import Request
from proxflow.errors import ProxflowError, RequestError
from proxflow.requests.reading import read_as, read_request
from proxflow.result import Result
from service.api.backend import Backend
from service.api.problems import JobStateError

Finished = TypeVar("Finished")


class _Start(Input):
    initial: JobLaw


def read_job_law(document: dict[str, Any]) -> JobLaw:
    """Without the rest of the request."""
    return read_as(_Start, {"initial": document["initial"]}).initial


async def with_earlier_result(
    backend: Backend, owner: str, law: JobLaw, finish: Callable[[Result], Finished]
) -> Finished:
    """Calls `finish`, off the event loop, with the result that the law names."""
    try:
        return await backend.from_result(await backend.store.read(law.id, owner), finish)
    except JobStateError as error:
        detail = f"Needs a job that has succeeded, but this one's status is {error.job.status}."
        raise RequestError.at(detail, "initial", "id") from None
    except ProxflowError as error:
        if error.code != "job_not_found":
            raise
        place = FieldError(pointer=pointer("initial", "id"), detail=error.detail)
        raise RequestError(f"{place.pointer}: {place.detail}", error.code, [place]) from None


def continued(document: dict[str, Any], law: JobLaw, result: Result, limits: Limits) -> tuple[dict[str, Any], Request]:
    """The document with the law and its time axis copied in, and its request."""
    document = document | _axis(document, result)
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


def _axis(document: dict[str, Any], result: Result) -> dict[str, Any]:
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
