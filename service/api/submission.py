"""From a request's body to a stored job: parse, resolve a `job` law, validate, fix the seed, store."""

import hashlib
import logging
from dataclasses import dataclass
from typing import Any

import orjson
from redis import OutOfMemoryError

import proxflow
from api_schemas.initial import JobLaw
from api_schemas.request import Request
from proxflow.errors import ProxflowError, RequestError
from proxflow.requests.reading import read_request
from service.api.backend import LARGE_BYTES, Backend
from service.api.documents import read_document
from service.api.job_law import continue_from_job
from worker.store.jobs import Idempotency, Quota, Ticket
from worker.store.records import Record

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Unresolved:
    """A request whose initial law has yet to be copied from another job."""

    document: dict[str, Any]
    request: Request
    law: JobLaw


@dataclass
class Submission:
    """A body on its way to the store."""

    backend: Backend
    ticket: Ticket
    body: bytes
    key: str | None

    async def store(self) -> Record:
        """The stored job: a new one, or the one that the same key and body have already made."""
        record, keyed = await self._store_or_find(), self.ticket.idempotency
        if keyed is not None and record.fingerprint != keyed.fingerprint:
            raise ProxflowError(
                f"This key made job {record.job.id} from another body. A new request needs a new key.",
                "idempotency_conflict",
            )
        log.info("job=%s %s", record.job.id, "accepted" if record.job.id == self.ticket.id else "repeated")
        return record

    async def _store_or_find(self) -> Record:
        store, settings = self.backend.store, self.backend.settings
        quota = Quota(settings.max_queued_jobs, settings.max_stored_bytes)
        try:
            return await store.submit(self.ticket, await self._prepare(), quota)
        except (ProxflowError, OutOfMemoryError):
            # A repeat gets its job even if it would be refused by now, as when its `job` law has expired.
            keyed = self.ticket.idempotency
            if keyed and (earlier := await store.read_by_key(keyed, self.ticket.owner)):
                return earlier
            raise

    async def _prepare(self) -> bytes:
        """The request as a worker will read it."""
        parsed = await self.backend.compute(self._parse, slow=len(self.body) > LARGE_BYTES)
        if isinstance(parsed, bytes):
            return parsed

        def finish(start: dict[str, Any]) -> bytes:
            document = parsed.document | start
            return self._finish(document, read_request(document))

        return await continue_from_job(self.backend, self.ticket.owner, parsed.request, parsed.law, finish)

    def _parse(self) -> bytes | _Unresolved:
        document = read_document(self.body)
        if self.key is not None:
            self.ticket.idempotency = Idempotency(_digest(self.key.encode()), _fingerprint(document))
        request = read_request(document)
        if isinstance(request.initial, JobLaw):
            return _Unresolved(document, request, request.initial)
        return self._finish(document, request)

    def _finish(self, document: dict[str, Any], request: Request) -> bytes:
        """The seed is fixed now, so that every attempt gives the same numbers."""
        request = request.seeded()
        proxflow.validate(request, self.backend.settings)
        return orjson.dumps(document | {"seed": request.seed})


def _fingerprint(document: dict[str, Any]) -> str:
    """The same for any spacing, encoding or order of fields."""
    try:
        return _digest(orjson.dumps(document, option=orjson.OPT_SORT_KEYS))
    except orjson.JSONEncodeError:
        raise RequestError.at("The document is nested too deeply.") from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
