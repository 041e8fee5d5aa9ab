"""Python values to request bodies, and replies to values or typed errors."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar
from zipfile import BadZipFile

import httpx
import orjson
from pydantic import BaseModel, ValidationError

from api_schemas.dated import waits_for_origin
from api_schemas.findings import holds_dates
from api_schemas.job import JobProblem
from api_schemas.problem import Problem
from api_schemas.request import Request
from api_schemas.subject import SUBJECT_HEADER, subject_of
from proxflow import errors
from proxflow.requests.frames import without_frames
from proxflow.requests.patches import as_fields
from proxflow.requests.reading import RequestLike, read_as

Value = TypeVar("Value")

BUSY_STATUSES = (429, 502, 503, 504)
_DEEPEST = 32
"""No request is nested so deeply, and a value that holds itself must end the search."""
_ERRORS: dict[str, type[errors.ProxflowError]] = {
    "invalid_request": errors.RequestError,
    "idempotency_conflict": errors.RequestError,
    "limit_exceeded": errors.LimitError,
    "body_too_large": errors.LimitError,
    "diverged": errors.DivergedError,
    "not_available": errors.UnavailableError,
    "unauthorized": errors.UnauthorizedError,
    "job_not_found": errors.JobNotFoundError,
    "job_not_finished": errors.JobNotFinishedError,
    "batch_not_found": errors.JobNotFoundError,
    "batch_not_finished": errors.JobNotFinishedError,
    "job_canceled": errors.JobCanceledError,
}


def encode(schema: type[BaseModel], data: Any) -> bytes:
    """`data` as JSON. Checking is left to the service wherever JSON can carry what was given."""
    with suppress(orjson.JSONEncodeError):
        # `tolist` keeps float32 values exact, which orjson's own NumPy option would round.
        body = orjson.dumps(data, default=_listed, option=orjson.OPT_PASSTHROUGH_DATETIME)
        # NaN and infinity are written as null, which the service could take for "use the default".
        if b"null" not in body:
            return body
    fields = read_as(schema, data).model_dump(exclude_unset=True)
    # The series of a fit are patches, which the schema leaves as they were given.
    _refuse_unwritable((fields.get("fit") or {}).get("series"), "fit", "series")
    return orjson.dumps(fields, default=_plain, option=orjson.OPT_PASSTHROUGH_DATETIME)


def encode_request(request: RequestLike) -> bytes:
    document = without_frames(request)
    if isinstance(document, dict) and waits_for_origin(document):
        return encode_batch(document)  # Only the service can read its dates.
    return encode(Request, document)


def encode_batch(batch: dict[str, Any]) -> bytes:
    """A patch is no whole request, so it is not read here. What JSON cannot carry is refused by its place."""
    try:
        body = orjson.dumps(batch, default=_plain, option=orjson.OPT_PASSTHROUGH_DATETIME)
    except orjson.JSONEncodeError as error:
        _refuse_unwritable(batch)
        raise errors.RequestError.at(f"Cannot be written as JSON: {error}.") from None
    if b"null" in body:
        _refuse_unwritable(batch)
    return body


def _plain(value: Any) -> Any:
    if isinstance(value, range) or (isinstance(value, set | frozenset) and len(value) < 2):
        return list(value)
    return as_fields(value) if isinstance(value, Mapping | BaseModel) else _listed(value)


def _refuse_unwritable(value: Any, *place: str | int) -> None:
    """NaN and infinity are written as null, which in a patch would take the field out.

    In a list NaN may stand for a missing value, and the service says where none is allowed.
    """
    if isinstance(value, float):
        if math.isinf(value) or (math.isnan(value) and isinstance(place[-1], str)):
            raise errors.RequestError.at("Input should be a finite number", *place)
    elif isinstance(value, dict | list | tuple):
        for name, part in value.items() if isinstance(value, dict) else enumerate(value):
            if len(place) < _DEEPEST:
                _refuse_unwritable(part, *place, name)
    elif not isinstance(value, str | int | None):
        try:
            plain = _plain(value)
        except (TypeError, AttributeError):
            detail = f"Needs numbers, texts, lists or dicts, and this is of the type {type(value).__name__}."
            raise errors.RequestError.at(detail, *place) from None
        _refuse_unwritable(plain, *place)


def _listed(value: Any) -> Any:
    if holds_dates(value):
        raise TypeError
    return value.tolist()


def decode(reply: httpx.Response, read: Callable[[bytes], Value]) -> Value:
    """What `read` makes of a successful reply. Any other is raised as its error."""
    if not reply.is_success:
        raise error_of(reply)
    try:
        return read(reply.content)
    except (ValueError, KeyError, EOFError, BadZipFile) as error:
        raise _foreign(reply) from error


def check_subject(reply: httpx.Response) -> None:
    """Refuses a reply that is about another job or batch, as a faulty cache or gateway can give."""
    asked = subject_of(reply.request.url.path, reply.request.headers.get("Idempotency-Key"))
    # An earlier release names its subject only as the file that it sends.
    file = re.search(r'filename="(\w+)\.npz"', reply.headers.get("Content-Disposition", ""))
    if (named := reply.headers.get(SUBJECT_HEADER, file[1] if file else asked)) != asked:
        raise wrong_reply(asked, named)


def wrong_reply(asked: str | None, named: str | None) -> errors.ServiceError:
    detail = f"Asked about {asked}, and got a reply about {named}. Check any cache or gateway on the way."
    return errors.ServiceError(detail, "wrong_reply")


def problem_of(reply: httpx.Response) -> JobProblem | None:
    with suppress(ValidationError):
        return JobProblem.model_validate_json(reply.content)
    return None


def error_of(reply: httpx.Response) -> errors.ProxflowError:
    problem = problem_of(reply)
    if problem is None:
        return _foreign(reply)
    if problem.job is not None and problem.job.error is not None:
        return failure(problem.job.error)
    return _typed(problem, errors.BusyError if problem.status in BUSY_STATUSES else errors.ServiceError)


def failure(cause: Problem) -> errors.ProxflowError:
    """A failed job raises what the same request raises in process."""
    return _typed(cause, errors.SolveError if cause.status < 500 else errors.ServiceError)


def _typed(problem: Problem, default: type[errors.ProxflowError]) -> errors.ProxflowError:
    kind = _ERRORS.get(problem.code, default)
    if issubclass(kind, errors.RequestError):
        return kind(problem.detail, problem.code, problem.errors)
    if kind is errors.UnauthorizedError:
        return kind("The service needs a valid API key. Set PROXFLOW_API_KEY, or give Client an `api_key`.")
    return kind(problem.detail, problem.code)


def _foreign(reply: httpx.Response) -> errors.ProxflowError:
    """For a reply that proxflow did not write: a gateway's, or another program's."""
    what = f"{reply.url.copy_with(userinfo=b'', query=None)} answered {reply.status_code} {reply.reason_phrase}"
    if reply.status_code in BUSY_STATUSES:
        return errors.BusyError(f"{what}. Try again later.")
    if reply.status_code == 413:
        return errors.LimitError(f"{what}: a gateway limits the size of requests.", "body_too_large")
    if reply.has_redirect_location:
        return errors.ServiceError(f"{what}, to {reply.headers['location']}. Give the final URL of the service.")
    return errors.ServiceError(f"{what}, but not as a proxflow service does. Check the URL.")
