"""Turning every exception into an RFC 9457 problem."""

import logging
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis import OutOfMemoryError, RedisError
from redis.exceptions import NoPermissionError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from api_schemas.base import shorten
from api_schemas.batch import Batch, BatchProblem
from api_schemas.job import Job, JobProblem
from api_schemas.problem import FieldError, Problem, pointer
from api_schemas.problem_types import problem
from proxflow.errors import ProxflowError, RequestError
from service.api.tracing import echoed
from worker.store.scripts import write_refusal

MEDIA_TYPE = "application/problem+json"
_HEADERS = {
    "unauthorized": {"WWW-Authenticate": "Bearer"},
    "job_not_finished": {"Retry-After": "1"},
    "batch_not_finished": {"Retry-After": "1"},
    "queue_full": {"Retry-After": "5"},
    "storage_quota": {"Retry-After": "30"},
    "store_unavailable": {"Retry-After": "1"},
    "store_full": {"Retry-After": "30"},
    "service_busy": {"Retry-After": "2"},
    "body_timeout": {"Connection": "close"},
    "no_worker": {"Retry-After": "2"},
}

log = logging.getLogger(__name__)


class JobStateError(ProxflowError):
    """The job has no result, or cannot be deleted, because of its status."""

    def __init__(self, job: Job) -> None:
        if job.error is not None:
            super().__init__(f"The job failed ({job.error.code}). {job.error.detail}", "job_failed")
        elif job.ended:
            super().__init__("The job was canceled, so it has no result.", "job_canceled")
        else:
            super().__init__(f"The job is still {job.status}. Wait for it, or cancel it.", "job_not_finished")
        self.job = job


class BatchRunningError(ProxflowError):
    """The batch has no results yet, and cannot be deleted."""

    def __init__(self, batch: Batch) -> None:
        left = batch.counts.queued + batch.counts.running
        detail = f"{left:,} of the batch's {len(batch.jobs):,} jobs have not ended. Wait for them, or cancel it."
        super().__init__(detail, "batch_not_finished")
        self.counts = batch.counts


def problem_response(body: Problem, headers: Mapping[str, str] | None = None) -> Response:
    headers = _HEADERS.get(body.code, {}) | dict(headers or {})
    return Response(body.model_dump_json(exclude_unset=True), body.status, headers, MEDIA_TYPE)


def handle_errors(app: FastAPI) -> None:
    handlers: dict[type[Exception], Any] = {
        ProxflowError: _ours,
        RequestValidationError: _bad_parameter,
        HTTPException: _no_route,
        RedisError: _store_trouble,
        ClientDisconnect: _client_left,
        Exception: _unexpected,
    }
    for kind, handler in handlers.items():
        app.add_exception_handler(kind, handler)


async def _ours(_: Request, error: ProxflowError) -> Response:
    body = problem(error.code, error.detail, error.errors if isinstance(error, RequestError) else None)
    if isinstance(error, JobStateError):
        body = JobProblem(**body.model_dump(exclude_unset=True), job=error.job)
    if isinstance(error, BatchRunningError):
        body = BatchProblem(**body.model_dump(exclude_unset=True), counts=error.counts)
    return problem_response(body)


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    errors = [
        FieldError(pointer=pointer(*item["loc"][1:]), detail=shorten(item["msg"], 400)) for item in error.errors()
    ]
    return await _ours(request, RequestError.of(errors))


async def _no_route(request: Request, error: HTTPException) -> Response:
    if error.status_code != 405:
        return problem_response(problem("not_found", "There is no such route. /docs lists them."))
    # The router names only the first of the routes that share a path.
    listed = request.app.openapi()["paths"].get(getattr(request.scope.get("route"), "path", None))
    allowed = ", ".join(listed).upper() if listed else (error.headers or {}).get("Allow", "GET")
    allowed = allowed if "HEAD" in allowed else allowed.replace("GET", "GET, HEAD")
    return problem_response(problem("method_not_allowed", f"This route takes {allowed}."), {"Allow": allowed})


async def _store_trouble(_: Request, error: RedisError) -> Response:
    if isinstance(error, OutOfMemoryError):
        return problem_response(problem("store_full", "Redis is full. Delete jobs, or try again later."))
    if cause := write_refusal(error):
        return problem_response(problem("store_unavailable", f"Redis takes no writes, since {cause}. Reading works."))
    # The sweep reports an outage once. It may never meet a command that Redis refuses.
    log.log(logging.WARNING if isinstance(error, NoPermissionError) else logging.DEBUG, "Redis failed: %s", error)
    return problem_response(problem("store_unavailable", "The job store cannot be reached. Try again."))


async def _client_left(_: Request, _error: ClientDisconnect) -> Response:
    return problem_response(problem("invalid_request", "The connection closed before the body ended."))


async def _unexpected(request: Request, _: Exception) -> Response:
    # Uvicorn logs the traceback next.
    log.error("unexpected error in %s %r", request.method, request.scope["path"][:80])
    body = problem("internal_error", "An unexpected error, which the service has logged.")
    return problem_response(body, echoed(request.headers))
