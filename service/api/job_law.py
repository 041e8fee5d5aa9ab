"""The job that a `job` initial law names: its result, or what is known of that while it has not ended."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import orjson

from api_schemas.initial import JobLaw
from api_schemas.problem import FieldError, pointer
from api_schemas.request import Request
from api_schemas.result import Settings
from proxflow.errors import ProxflowError, RequestError
from proxflow.requests.reading import read_as
from proxflow.result import Result
from service.api.backend import LARGE_BYTES, Backend
from service.api.problems import JobStateError

Finished = TypeVar("Finished")


class Expected(Result):
    """The states and times that a request's result will have. Its law is made up, and serves only for checks."""

    def __init__(self, request: Request) -> None:
        self.states = request.model.state_names
        self.times = np.array(request.times)
        axis: dict[str, Any] = {"time_unit": request.time_unit, "time_origin": request.time_origin}
        self.settings = Settings.model_construct(**axis)

    def _law(self, index: int) -> dict[str, Any]:
        parts = {"weights": [1], "means": [[1] * len(self.states)], "covariances": [0.01]}
        return {"type": "gaussian_mixture", "states": self.states, **parts}


async def with_earlier_result(
    backend: Backend, owner: str, law: JobLaw, finish: Callable[[Result], Finished]
) -> Finished:
    """Calls `finish`, off the event loop, with the result that the law names. That may be `Expected`."""
    try:
        return await _with_result(backend, owner, law.id, finish)
    except JobStateError as error:
        detail = f"Needs a job that can still succeed, but this one's status is {error.job.status}."
        raise RequestError.at(detail, "initial", "id") from None
    except ProxflowError as error:
        if error.code != "job_not_found":
            raise
        place = FieldError(pointer=pointer("initial", "id"), detail=error.detail)
        raise RequestError(f"{place.pointer}: {place.detail}", error.code, [place]) from None


async def _with_result(backend: Backend, owner: str, id: str, finish: Callable[[Result], Finished]) -> Finished:
    record = await backend.store.read(id, owner)
    if not record.ended:
        if request := await backend.store.request(record, owner):
            return await backend.compute(lambda: finish(_expected(request)), slow=len(request) > LARGE_BYTES)
        record = await backend.store.read(id, owner)
    return await backend.from_result(record, finish)


def _expected(request: bytes) -> Expected:
    return Expected(read_as(Request, orjson.loads(request)))
