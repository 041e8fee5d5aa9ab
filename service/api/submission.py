"""From a request's body to a stored job, which an idempotency key makes only once."""

import hashlib
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import orjson
from fastapi import Request
from redis import OutOfMemoryError

from proxflow.errors import ProxflowError, RequestError
from service.api.backend import LARGE_BYTES, Backend
from service.api.checking import Checked, Unresolved, check
from service.api.documents import read_document
from worker.logs import CALLER
from worker.store.records import Record
from worker.store.tickets import Idempotency, Ticket

Stored = TypeVar("Stored")

log = logging.getLogger(__name__)


@dataclass
class Submission:
    """A body on its way to the store."""

    backend: Backend
    ticket: Ticket
    body: bytes
    key: str | None

    def read(self) -> dict[str, Any]:
        """The body's document, whose fingerprint goes on the ticket."""
        document = read_document(self.body)
        if self.key is not None:
            self.ticket.idempotency = Idempotency(_digest(self.key.encode()), _fingerprint(document))
        return document

    def acknowledge(self, kind: str, id: str, fingerprint: str | None) -> None:
        """Logs what the store gave, after making sure that it came from this body."""
        if self.ticket.idempotency is not None and fingerprint != self.ticket.idempotency.fingerprint:
            raise ProxflowError(
                f"This key made {kind} {id} from another body. A new request needs a new key.", "idempotency_conflict"
            )
        log.info("%s=%s %s", kind, id, "accepted" if id == self.ticket.id else "repeated")


async def submit(
    request: Request,
    backend: Backend,
    ticket: Ticket,
    key: str | None,
    store: Callable[[Submission], Awaitable[Stored]],
) -> Stored:
    """Reads the body and stores it. Nothing of it is left in memory for a wait that follows."""
    ticket.caller = CALLER.get()
    async with backend.bodies.read(request) as body:
        return await store(Submission(backend, ticket, body, key))


async def store_job(submission: Submission) -> Record:
    """The stored job: a new one, or the one that the same key and body have already made."""
    record = await _store_or_find(submission)
    submission.acknowledge("job", record.job.id, record.fingerprint)
    return record


async def _store_or_find(submission: Submission) -> Record:
    backend = submission.backend
    ticket = submission.ticket
    try:
        return await backend.store.submit(ticket, (await check_job(submission)).job, backend.quota)
    except (ProxflowError, OutOfMemoryError):
        # A repeat gets its job even if it would be refused by now, as when its `job` law has expired.
        if ticket.idempotency and (earlier := await backend.store.read_by_key(ticket.idempotency, ticket.owner)):
            return earlier
        raise


async def check_job(submission: Submission) -> Checked:
    """All that a submission does before it stores the job."""
    backend = submission.backend
    slow = len(submission.body) > LARGE_BYTES
    checked = await backend.compute(lambda: check(submission.read(), backend.settings), slow=slow)
    return await checked.resolve(backend, submission.ticket.owner) if isinstance(checked, Unresolved) else checked


def _fingerprint(document: dict[str, Any]) -> str:
    """The same for any spacing, encoding or order of fields."""
    return _digest(dump_document(document, orjson.OPT_SORT_KEYS))


def dump_document(document: dict[str, Any], option: int | None = None) -> bytes:
    try:
        return orjson.dumps(document, option=option)
    except orjson.JSONEncodeError:
        raise RequestError.at("The document is nested too deeply.") from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
