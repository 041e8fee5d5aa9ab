"""The API's side of the store, for batches. Their jobs are ordinary ones, which `JobStore` reads."""

from itertools import chain
from typing import Any

from proxflow.errors import ProxflowError
from worker.store.jobs import JobStore, job_not_found
from worker.store.records import BatchRecord, read_batch_record
from worker.store.scripts import RECORD_BYTES
from worker.store.tickets import Idempotency, NewJob, Quota, Ticket

_JOB_COST_BYTES = 2**12
"""Touching a job is given as much time as moving this many bytes."""


class BatchStore:
    """Admits and stores batches in Redis."""

    def __init__(self, store: JobStore) -> None:
        self._call = store.call

    async def earlier(self, ticket: Ticket, size: int, quota: Quota) -> BatchRecord | None:
        """The batch that the idempotency key has made. If there is none, raises if `size` jobs would be refused."""
        reply = await self._call("batch_admit", *_terms(ticket, size, size * RECORD_BYTES, quota))
        return reply and _accepted(reply, size, size * RECORD_BYTES, quota)

    async def submit(self, ticket: Ticket, jobs: list[NewJob], quota: Quota, webhook: str = "") -> BatchRecord:
        """The new batch, or the one that the idempotency key has already made."""
        weight = sum(job.weight for job in jobs)
        keyed = ticket.idempotency or Idempotency("", "")
        reply = await self._call(
            "batch_submit",
            *_terms(ticket, len(jobs), weight, quota),
            *(ticket.id, ticket.ttl, keyed.fingerprint, ticket.caller, webhook),
            *chain.from_iterable(job.arguments for job in jobs),
            size=sum(len(job.request) + _JOB_COST_BYTES for job in jobs),
        )
        return _accepted(reply, len(jobs), weight, quota)

    async def read(self, id: str, owner: str) -> BatchRecord:
        return read_batch_record(_found(await self._call("batch_read", id, owner)))

    async def cancel(self, id: str, owner: str) -> BatchRecord:
        while True:
            record = read_batch_record(_found(await self._call("batch_cancel", id, owner)))
            if record.ended:
                return record

    async def delete(self, id: str, owner: str) -> BatchRecord:
        """The batch as it was. It is gone only if it had ended."""
        stored, more = _found(await self._call("batch_delete", id, owner))
        while more:
            _, more = await self._call("batch_delete", id, owner) or (None, False)
        return read_batch_record(stored)


def _terms(ticket: Ticket, size: int, weight: int, quota: Quota) -> tuple[str | int, ...]:
    key = ticket.idempotency.key if ticket.idempotency else ""
    return ticket.owner, key, size, weight, quota.queued_jobs, quota.stored_bytes


def _accepted(reply: list[Any], size: int, weight: int, quota: Quota) -> BatchRecord:
    outcome, value = reply
    if outcome == b"job_not_found":
        raise job_not_found().of_item(value)
    if outcome == b"queue_full":
        raise ProxflowError(
            f"{value:,} jobs of your batches are queued, this one has {size:,}, and the limit is "
            f"{quota.queued_jobs:,}. Try again later.",
            "queue_full",
        )
    if outcome == b"storage_quota":
        raise ProxflowError(
            f"Jobs take {value:,} bytes, this batch needs at least {weight:,}, and the limit is "
            f"{quota.stored_bytes:,}. Delete what you have read, or submit with a short ?ttl=.",
            "storage_quota",
        )
    return read_batch_record(value)


def _found(stored: Any) -> Any:
    if stored is None:
        raise ProxflowError(
            "There is no such batch. It may have expired, been deleted, or belong to another API key.",
            "batch_not_found",
        )
    return stored
