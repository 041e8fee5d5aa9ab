"""The API's side of the store: submitting, reading, ending and sweeping jobs, with asyncio."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry

from api_schemas.job import Job, JobPage
from proxflow.errors import ProxflowError
from worker.settings import WorkerSettings
from worker.store.records import Record, read_record, write_error
from worker.store.scripts import (
    PREFIX,
    READERS,
    SIZE_REMEDY,
    SLOWEST_BYTES_PER_SECOND,
    after_failover,
    ended_channel,
    register_scripts,
    write_refusal,
)
from worker.store.tickets import Idempotency, NewJob, Quota, Ticket

_CONNECTIONS = 32
_PIECE_BYTES = 2**21
_ALWAYS_TAKEN_BYTES = 2**19
"""No setting makes Redis refuse a command of this size."""
_SILENT_SECONDS = 10
"""After so long a subscription is made afresh, since its server may be the primary no more."""
_SEARCH_SECONDS = 2
"""How long a search by metadata goes on before it gives a short page."""


@dataclass(frozen=True)
class Survey:
    """The live workers, and the totals that the scripts keep."""

    workers: int
    totals: dict[str, int]


class JobStore:
    """Every method raises `redis.RedisError` promptly if Redis is away, silent or full."""

    def __init__(self, settings: WorkerSettings) -> None:
        # The deadline is ours, since it has to grow with the size of what is moved.
        pool = BlockingConnectionPool.from_url(
            settings.store_url,
            max_connections=_CONNECTIONS,
            timeout=None,
            socket_timeout=None,
            protocol=2,
            retry=after_failover(Retry),
        )
        self._redis = Redis.from_pool(pool)
        self._scripts = register_scripts(self._redis)
        self.channel = ended_channel(self._redis)
        self._timeout = settings.redis_timeout_seconds

    async def close(self) -> None:
        await self._redis.aclose()

    async def submit(self, ticket: Ticket, job: NewJob, quota: Quota) -> Record:
        """The new job, or the one that the idempotency key has already made."""
        keyed = ticket.idempotency or Idempotency("", "")
        outcome, value = await self.call(
            "submit",
            *(ticket.id, ticket.owner, ticket.ttl, int(ticket.awaited), ticket.caller),
            *(keyed.key, keyed.fingerprint, quota.queued_jobs, quota.stored_bytes),
            *job.arguments,
            size=len(job.request),
        )
        if outcome == b"job_not_found":
            raise job_not_found()
        if outcome == b"queue_full":
            detail = f"{value:,} jobs are queued, and the limit is {quota.queued_jobs:,}. Try again later."
            raise ProxflowError(detail, "queue_full")
        if outcome == b"storage_quota":
            raise ProxflowError(
                f"Jobs take {value:,} bytes, and the limit is {quota.stored_bytes:,}. "
                "Delete jobs that you have read, or submit them with a short ?ttl=.",
                "storage_quota",
            )
        return read_record(value)

    async def read(self, id: str, owner: str) -> Record:
        return _found(await self.call("read", id, owner))

    async def read_by_key(self, idempotency: Idempotency, owner: str) -> Record | None:
        stored = await self.call("read_by_key", idempotency.key, owner)
        return read_record(stored) if stored else None

    async def read_many(self, ids: list[str], owner: str) -> list[Record | None]:
        """With None for each that is gone."""
        return [stored and read_record(stored) for stored in await self.call("read_many", owner, *ids)]

    async def request(self, record: Record, owner: str) -> bytes | None:
        """The job's request as JSON, or None if the job is gone or ended under a release that kept none."""
        stored: bytes | None = await self.call("request", record.job.id, owner, reply_size=record.request_bytes)
        return stored

    async def results(self, records: list[Record]) -> list[bytes | None]:
        """The NPZ of each of a few small jobs, or None where it has none."""
        keys = [f"{PREFIX}result:{record.job.id}" for record in records]
        size = sum(record.result_bytes for record in records)
        stored: list[bytes | None] = await self._in_time(self._redis.mget(keys), size) if keys else []
        for index, record in enumerate(records):
            with suppress(ProxflowError):
                stored[index] = stored[index] or await self.result(record)
        return stored

    async def result(self, record: Record) -> bytes:
        """The NPZ of a succeeded job."""
        return record.npz or b"".join([piece async for piece in self.result_pieces(record)])

    async def result_pieces(self, record: Record) -> AsyncGenerator[bytes, None]:
        """The same in pieces, so that a large one holds up neither Redis nor this process."""
        for start in range(0, record.result_bytes, _PIECE_BYTES):
            yield await self.result_part(record, start, _PIECE_BYTES)

    async def result_part(self, record: Record, start: int, most: int) -> bytes:
        id = record.job.id
        size = min(most, _PIECE_BYTES, record.result_bytes - start)
        piece: bytes = await self._in_time(self._redis.getrange(f"{PREFIX}result:{id}", start, start + size - 1), size)
        if len(piece) < size:
            # That may have been a former primary that lags. A script is slower, but only the primary runs it.
            piece = await self.call("result_part", id, start, start + size - 1)
        if len(piece) < size:
            raise job_not_found()
        return piece

    async def page(
        self, owner: str, status: str | None, size: int, token: str | None, metadata: Mapping[str, str]
    ) -> JobPage:
        """Of the jobs that have all this metadata. Redis is searched in slices, so that it serves others between."""
        jobs = list[Job]()
        pairs = list(chain(*metadata.items()))
        deadline = time.monotonic() + _SEARCH_SECONDS
        while True:
            token, *stored = await self.call("list", owner, status or "", token or "+inf", size - len(jobs), *pairs)
            jobs += [read_record(one).job for one in stored]
            if token is None or len(jobs) == size or time.monotonic() > deadline:
                return JobPage(jobs=jobs, next_page_token=token)

    async def cancel(self, id: str, owner: str) -> Job:
        return _found(await self.call("cancel", id, owner)).job

    async def delete(self, id: str, owner: str) -> Job:
        """The job as it was. It is gone only if it had ended."""
        return _found(await self.call("delete", id, owner)).job

    async def sweep(self, max_attempts: int, grace_seconds: float) -> list[Record]:
        """The jobs that were requeued or failed because their worker fell silent."""
        detail = (
            f"The worker died or fell silent in each of {max_attempts} attempts. "
            "The job may need more memory than its host has: try a smaller ensemble."
        )
        error = write_error(ProxflowError(detail, "worker_lost"))
        jobs = []
        more = True
        while more:
            more, recovered = await self.call("sweep", max_attempts, grace_seconds, error)
            jobs += [read_record(stored) for stored in recovered]
        return jobs

    async def survey(self, owners: Iterable[str] = ()) -> Survey:
        workers, flat = await self.call("survey", *owners)
        totals = {name.decode(): int(value) for name, value in zip(flat[::2], flat[1::2], strict=True)}
        return Survey(workers, totals)

    async def server_info(self) -> dict[str, Any]:
        info: dict[str, Any] = await self._in_time(self._redis.info())
        return info

    async def server_setting(self, name: str) -> str | None:
        value: str | None = (await self._in_time(self._redis.config_get(name))).get(name)
        return value

    async def endings(self) -> AsyncIterator[Record | None]:
        """None once it is listening, then each job that ends, until there is a long silence."""
        async with self._redis.pubsub() as channel:
            await self._in_time(channel.subscribe(self.channel))
            while message := await channel.get_message(timeout=_SILENT_SECONDS):
                with suppress(ProxflowError):  # A later release's job.
                    yield read_record(message["data"]) if message["type"] == "message" else None

    async def is_muted(self) -> bool:
        """Whether Redis has lately refused to announce the end of a job."""
        return bool(await self.call("muted"))

    async def call(self, script: str, *arguments: Any, size: int = 0, reply_size: int = 0) -> Any:
        """Runs a script, with the time that sending `size` bytes and getting `reply_size` needs."""
        try:
            return await self._in_time(self._scripts[script](args=arguments), size + reply_size)
        except (exceptions.ConnectionError, exceptions.ResponseError) as error:
            if script in READERS and write_refusal(error):
                return await self.call(f"{script}:no-writes", *arguments, reply_size=reply_size)
            if size > _ALWAYS_TAKEN_BYTES and await self._is_too_large(arguments, size):
                detail = f"Redis does not take a request of this size. {SIZE_REMEDY}"
                raise ProxflowError(detail, "body_too_large") from None
            raise

    async def _is_too_large(self, arguments: tuple[Any, ...], size: int) -> bool:
        """Redis drops the connection over a command that is too large, which looks like an outage."""
        await self._probe_afresh()
        try:
            await self._in_time(self._scripts["probe"](args=arguments), size)
        except (exceptions.ConnectionError, exceptions.ResponseError):
            await self._probe_afresh()
            return True
        return False

    async def _probe_afresh(self) -> None:
        # A connection whose refusal was read before Redis closed it has gone back to the pool.
        await self._redis.connection_pool.disconnect(inuse_connections=False)
        await self.call("probe")

    async def _in_time(self, reply: Awaitable[Any], size: int = 0) -> Any:
        try:
            async with asyncio.timeout(self._timeout + size / SLOWEST_BYTES_PER_SECOND):
                return await reply
        except TimeoutError as error:
            raise exceptions.TimeoutError("Redis did not answer in time.") from error
        except OSError as error:
            raise exceptions.ConnectionError(str(error)) from error


def _found(stored: bytes | None) -> Record:
    if stored is None:
        raise job_not_found()
    return read_record(stored)


def job_not_found() -> ProxflowError:
    return ProxflowError(
        "There is no such job. It may have expired, been deleted, or belong to another API key.",
        "job_not_found",
    )
