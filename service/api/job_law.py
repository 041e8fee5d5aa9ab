"""The `job` initial law: starting where an earlier job ended."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic_core import PydanticCustomError

from api_schemas.initial import JobLaw, check_cover
from api_schemas.problem import FieldError, pointer
from api_schemas.request import Request
from proxflow.errors import ProxflowError, RequestError
from proxflow.result import Result
from service.api.backend import Backend
from service.api.problems import JobStateError

Finished = TypeVar("Finished")


async def continue_from_job(
    backend: Backend, owner: str, request: Request, law: JobLaw, finish: Callable[[dict[str, Any]], Finished]
) -> Finished:
    """Calls `finish`, off the event loop, with the `initial` and `start_time` that stand for the law."""
    try:
        record = await backend.store.read(law.id, owner)
        return await backend.from_result(record, lambda result: finish(_start(result, request, law)))
    except JobStateError as error:
        detail = f"Needs a job that has succeeded, but this one's status is {error.job.status}."
        raise RequestError.at(detail, "initial", "id") from None
    except ProxflowError as error:
        if error.code != "job_not_found":
            raise
        place = FieldError(pointer=pointer("initial", "id"), detail=error.detail)
        raise RequestError(f"{place.pointer}: {place.detail}", error.code, [place]) from None


def _start(result: Result, request: Request, law: JobLaw) -> dict[str, Any]:
    states, added = request.model.state_names, law.add or {}
    try:
        check_cover(result.states, added, states)
    except PydanticCustomError as error:
        raise RequestError.at(error.message(), *(error.context or {})["place"]) from None
    try:
        time = float(result.times[result.time_index(law.time)])
    except RequestError as error:
        raise RequestError.at(error.errors[0].detail, "initial", "time") from None
    if "start_time" in request.model_fields_set and request.start_time not in (time, law.time):
        detail = f"Must be left out, or be the time of the job's law, {time!r}."
        raise RequestError.at(detail, "start_time")
    initial = result.as_initial(time) | law.model_dump(include={"add"}, exclude_none=True)
    if "laws" in initial:
        initial["laws"] = {name: one for name, one in initial["laws"].items() if name in states}
    return {"initial": initial, "start_time": time}
