"""From a request's body to a stored job: parse, resolve a `job` law, validate, fix the seed, store."""

import hashlib
import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import orjson
from redis import OutOfMemoryError

import proxflow
from api_schemas.initial import JobLaw
from api_schemas.request import Request
from proxflow.errors import ProxflowError, RequestError
from proxflow.requests import read_request
from service.backend import LARGE_BYTES, Backend
from service.documents import read_document
from service.job_law import continue_from_job
from service.settings import Settings
from worker.store.jobs import Idempotency, Quota
from worker.store.records import Record

log = logging.getLogger(__name__)


@dataclass
class Submission:
    """A request on its way to the store."""

    id: str
    owner: str
    body: bytes
    key: str | None
    ttl: float
    idempotency: Idempotency | None = None


@dataclass(frozen=True)
class _Unresolved:
    """A request whose initial law has yet to be copied from another job."""

    document: dict[str, Any]
    request: Request
    law: JobLaw


async def submit(backend: Backend, submission: Submission) -> Record:
    """The stored job: a new one, or the one that the same key and body have already made."""
    try:
        record = await _store(backend, submission, await _prepare(backend, submission))
    except (ProxflowError, OutOfMemoryError):
        # A repeat gets its job even if it would be refused by now, as when its `job` law has expired.
        earlier = submission.idempotency and await backend.store.read_by_key(
            submission.idempotency, submission.owner
        )
        if not earlier:
            raise
        record = earlier
    if submission.idempotency and record.fingerprint != submission.idempotency.fingerprint:
        raise ProxflowError(
            f"This key made job {record.job.id} from another body. A new request needs a new key.",
            "idempotency_conflict",
        )
    log.info("job=%s %s", record.job.id, "accepted" if record.job.id == submission.id else "submitted again")
    return record


async def _prepare(backend: Backend, submission: Submission) -> bytes:
    """The request as a worker will read it."""
    parse = partial(_parse, submission, backend.settings)
    parsed = await backend.compute(parse, slow=len(submission.body) > LARGE_BYTES)
    if isinstance(parsed, bytes):
        return parsed

    def finish(start: dict[str, Any]) -> bytes:
        document = parsed.document | start
        return _finish(document, read_request(document), backend.settings)

    return await continue_from_job(backend, submission.owner, parsed.request, parsed.law, finish)


def _parse(submission: Submission, settings: Settings) -> bytes | _Unresolved:
    document = read_document(submission.body)
    if submission.key is not None:
        submission.idempotency = Idempotency(_digest(submission.key.encode()), _fingerprint(document))
    request = read_request(document)
    if isinstance(request.initial, JobLaw):
        return _Unresolved(document, request, request.initial)
    return _finish(document, request, settings)


def _finish(document: dict[str, Any], request: Request, settings: Settings) -> bytes:
    """The seed is fixed now, so that every attempt gives the same numbers."""
    request = request.seeded()
    proxflow.validate(request, settings)
    return orjson.dumps(document | {"seed": request.seed})


async def _store(backend: Backend, submission: Submission, request: bytes) -> Record:
    quota = Quota(backend.settings.max_queued_jobs, backend.settings.max_stored_bytes)
    return await backend.store.submit(
        submission.id, submission.owner, request, submission.ttl, quota, submission.idempotency
    )


def _fingerprint(document: dict[str, Any]) -> str:
    """The same for any spacing, encoding or order of fields."""
    try:
        return _digest(orjson.dumps(document, option=orjson.OPT_SORT_KEYS))
    except orjson.JSONEncodeError:
        raise RequestError.at("The document is nested too deeply.") from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
