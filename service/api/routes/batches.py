"""Submitting, following, reading and ending batches."""

import logging
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from redis import RedisError

from api_schemas.batch import Batch, BatchRequest, BatchResults
from api_schemas.queries import ResultFormat
from proxflow.errors import ProxflowError, RequestError
from proxflow.examples import example
from service.api.batch_results import write_results
from service.api.batch_submission import store_batch
from service.api.fields import batch_writer, read_fields
from service.api.openapi import BODY_PROBLEMS, CSV_FILE, NPZ_FILE, SUBMISSION_PROBLEMS, accepted, json_body, problems
from service.api.parameters import BackendParameter, Fields, IdempotencyKey, JobId, Owner, Ttl, Wait, time_to_live
from service.api.problems import BatchRunningError
from service.api.replies import Streamed, download, json_reply, location_of, to_json
from service.api.submission import submit
from worker.store.tickets import Ticket

router = APIRouter(prefix="/v1/batches", tags=["batches"])
log = logging.getLogger(__name__)

_ACCEPTED = accepted("Every item is stored as a job.", "get_batch", "get_batch_results", "cancel_batch", "delete_batch")
_SWEEP = {"request": example("double_well"), "items": [{"model": {"beta": beta}} for beta in (1, 2)]}
_NO_BATCH = ("batch_not_found", "unknown_format")
_NO_RESULTS = problems(*_NO_BATCH, "batch_not_finished", "limit_exceeded", "service_busy")
Start = Annotated[int, Query(ge=0, description="The index of the first item to give.")]
Count = Annotated[int | None, Query(ge=1, description="The most items to give; all by default.")]


@router.post(
    "",
    status_code=202,
    response_model=Batch,
    responses={202: _ACCEPTED} | problems(*BODY_PROBLEMS, *SUBMISSION_PROBLEMS),
    openapi_extra=json_body(BatchRequest, {"sweep": _SWEEP}),
)
async def submit_batch(
    request: Request,
    backend: BackendParameter,
    owner: Owner,
    wait: Wait,
    ttl: Ttl = None,
    idempotency_key: IdempotencyKey = None,
) -> Response:
    """Checks every item, and queues all of them as jobs or none. `Prefer: wait` waits for the last to end."""
    ticket = Ticket(owner, time_to_live(ttl, backend.settings))
    record = await submit(request, backend, ticket, idempotency_key, store_batch)
    if wait:
        # The batch is accepted, so nothing that goes wrong while waiting may look like a refusal.
        with suppress(RedisError, ProxflowError):
            record = await backend.read_batch(record.batch.id, owner, wait)
    location = location_of(request, router.prefix, record.batch.id)
    return json_reply(to_json(record.batch), wait, 202, Location=location)


@router.get("/{id}", response_model=Batch, responses=problems(*_NO_BATCH))
async def get_batch(id: JobId, backend: BackendParameter, owner: Owner, wait: Wait) -> Response:
    """A batch's status, its counts and the ids of its jobs."""
    return json_reply(to_json((await backend.read_batch(id, owner, wait)).batch), wait)


@router.get("/{id}/results", response_model=BatchResults, responses=_NO_RESULTS)
async def get_batch_results(
    id: JobId,
    backend: BackendParameter,
    owner: Owner,
    wait: Wait,
    start: Start = 0,
    count: Count = None,
    format: Annotated[ResultFormat, Query(include_in_schema=False)] = "json",
    fields: Fields = None,
) -> Response:
    """Each item's result or error, once all up to the last have ended. `Prefer: wait` first waits for the batch.

    With `?format=npz` or `?format=csv` it answers as the route with that suffix does.
    """
    writer = batch_writer(format, read_fields(fields, format))
    batch = (await backend.read_batch(id, owner, wait)).batch
    if start >= len(batch.jobs):
        raise RequestError.at(f"The batch's last item has the index {len(batch.jobs) - 1}.", "start")
    chosen = range(start, len(batch.jobs))[:count]
    if chosen.stop > batch.ready:
        raise BatchRunningError(batch)
    return Streamed(write_results(backend, owner, batch, chosen, writer), format, download(batch.id, format))


@router.get("/{id}/results.npz", response_class=Response, responses=NPZ_FILE | _NO_RESULTS)
async def get_batch_results_npz(
    id: JobId, backend: BackendParameter, owner: Owner, wait: Wait, start: Start = 0, count: Count = None
) -> Response:
    """The same items for `numpy.load`, which is the fastest form."""
    return await get_batch_results(id, backend, owner, wait, start, count, "npz")


@router.get("/{id}/results.csv", response_class=Response, responses=CSV_FILE | _NO_RESULTS)
async def get_batch_results_csv(
    id: JobId, backend: BackendParameter, owner: Owner, wait: Wait, start: Start = 0, count: Count = None
) -> Response:
    """A row of statistics for each item and time."""
    return await get_batch_results(id, backend, owner, wait, start, count, "csv")


@router.post("/{id}/cancel", response_model=Batch, responses=problems(*_NO_BATCH))
async def cancel_batch(id: JobId, backend: BackendParameter, owner: Owner) -> Response:
    """Cancels each of its jobs that has not ended. The others keep their outcomes, so this is safe to repeat."""
    batch = (await backend.batches.cancel(id, owner)).batch
    log.info("batch=%s asked to cancel canceled=%d", batch.id, batch.counts.canceled)
    return json_reply(to_json(batch))


@router.delete("/{id}", status_code=204, responses=problems(*_NO_BATCH, "batch_not_finished"))
async def delete_batch(id: JobId, backend: BackendParameter, owner: Owner) -> Response:
    """Removes a batch that has ended, with its jobs, their results and its idempotency key."""
    batch = (await backend.batches.delete(id, owner)).batch
    if not batch.ended:
        raise BatchRunningError(batch)
    log.info("batch=%s deleted", batch.id)
    return Response(status_code=204)
