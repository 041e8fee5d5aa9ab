"""Submitting, following, listing and ending jobs."""

import logging
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from redis import RedisError

from api_schemas import request as schemas
from api_schemas.job import Job, JobPage, JobStatus, JobWithResult
from proxflow.errors import ProxflowError
from proxflow.examples import example, example_names
from service.api.backend import Backend
from service.api.fields import Selection, read_fields, with_chosen
from service.api.openapi import BODY_PROBLEMS, SUBMISSION_PROBLEMS, accepted, json_body, problems
from service.api.parameters import (
    METADATA,
    BackendParameter,
    Fields,
    IdempotencyKey,
    JobId,
    Owner,
    Ttl,
    Wait,
    time_to_live,
)
from service.api.problems import JobStateError
from service.api.replies import Streamed, applied, json_reply, location_of, to_json
from service.api.submission import store_job, submit
from worker.store.records import Record
from worker.store.tickets import Ticket

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])
log = logging.getLogger(__name__)

_ACCEPTED = accepted(
    "The job is stored, and will end as `succeeded`, `failed` or `canceled`.",
    *("get_job", "cancel_job", "delete_job", "get_result", "get_density", "get_marginal", "get_plot"),
    *("get_request", "get_initial"),
)
_BY_METADATA = {
    "name": "metadata",
    "in": "query",
    "description": "Only jobs with all these texts. Each is a parameter of its own, as `metadata.<name>=<text>`.",
    "style": "form",
    "explode": True,
    "schema": {"type": "object", "additionalProperties": {"type": "string"}},
    "example": {"metadata.track": "7"},
}


@router.post(
    "",
    status_code=202,
    response_model=JobWithResult,
    responses={202: _ACCEPTED} | problems(*BODY_PROBLEMS, *SUBMISSION_PROBLEMS),
    openapi_extra=json_body(schemas.Request, {name: example(name) for name in example_names()}),
)
async def submit_job(
    request: Request,
    backend: BackendParameter,
    owner: Owner,
    wait: Wait,
    ttl: Ttl = None,
    idempotency_key: IdempotencyKey = None,
    fields: Fields = None,
) -> Response:
    """Checks a request and queues it. With `Prefer: wait`, a job that succeeds in time carries its result."""
    chosen = read_fields(fields)
    ticket = Ticket(owner, time_to_live(ttl, backend.settings), awaited=bool(wait) and chosen is None)
    with backend.waiters.bell(ticket.id) as bell:
        record = await submit(request, backend, ticket, idempotency_key, store_job)
        location = location_of(request, router.prefix, record.job.id)
        # The job is accepted, so nothing that goes wrong while waiting may look like a refusal.
        with suppress(RedisError, ProxflowError):
            if record.job.id == ticket.id:
                latest = await backend.waiters.follow(record, owner, bell, wait)
            else:
                latest = await backend.waiters.read(record.job.id, owner, wait) if wait else record
            return _job_reply(backend, latest, wait, chosen, 202, Location=location)
    return json_reply(to_json(record.job), wait, 202, Location=location)


@router.get(
    "", response_model=JobPage, responses=problems("unknown_format"), openapi_extra={"parameters": [_BY_METADATA]}
)
async def list_jobs(
    request: Request,
    backend: BackendParameter,
    owner: Owner,
    status: Annotated[JobStatus | None, Query(description="Only jobs with this status.")] = None,
    page_size: Annotated[int, Query(ge=1, le=1000, description="The most jobs to return.")] = 50,
    page_token: Annotated[
        str | None, Query(pattern="^[0-9]{0,16}$", description="The last page's `next_page_token`.")
    ] = None,
) -> Response:
    """Your jobs, newest first. A page can be short, so go on until `next_page_token` is null."""
    query = request.query_params
    metadata = {name.removeprefix(METADATA): text for name, text in query.items() if name.startswith(METADATA)}
    return json_reply(to_json(await backend.store.page(owner, status, page_size, page_token, metadata)))


@router.get(
    "/{id}", response_model=JobWithResult, responses=problems("job_not_found", "unknown_format", "service_busy")
)
async def get_job(id: JobId, backend: BackendParameter, owner: Owner, wait: Wait, fields: Fields = None) -> Response:
    """A job's status and progress. With `Prefer: wait`, a job that has succeeded carries its result."""
    chosen = read_fields(fields)
    return _job_reply(backend, await backend.waiters.read(id, owner, wait), wait, chosen)


@router.post("/{id}/cancel", response_model=Job, responses=problems("job_not_found", "unknown_format"))
async def cancel_job(id: JobId, backend: BackendParameter, owner: Owner) -> Response:
    """Cancels a queued or running job. One that has ended stays as it is, so this is safe to repeat."""
    job = await backend.store.cancel(id, owner)
    log.info("job=%s asked to cancel status=%s", job.id, job.status)
    return json_reply(to_json(job))


@router.delete("/{id}", status_code=204, responses=problems("job_not_found", "job_not_finished"))
async def delete_job(id: JobId, backend: BackendParameter, owner: Owner) -> Response:
    """Removes a job that has ended, with its result and its idempotency key."""
    job = await backend.store.delete(id, owner)
    if not job.ended:
        raise JobStateError(job)
    log.info("job=%s deleted", job.id)
    return Response(status_code=204)


def _job_reply(
    backend: Backend, record: Record, wait: float | None, fields: Selection, status: int = 200, **headers: str
) -> Response:
    job = to_json(record.job)
    bare = json_reply(job, wait, status, **headers)
    if wait is None or record.job.status != "succeeded":
        return bare
    if record.json and fields is None:
        return json_reply(b'%b,"result":%b}' % (job[:-1], record.json), wait, status, **headers)
    pieces = backend.written(record, partial(with_chosen, fields, job))
    return Streamed(pieces, "json", headers | applied(wait), status, otherwise=bare if status == 202 else None)
