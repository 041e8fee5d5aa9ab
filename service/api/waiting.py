"""`Prefer: wait`: holding a reply until Redis announces that its job or batch has ended."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from redis import RedisError

from worker.store.jobs import JobStore
from worker.store.records import BatchRecord, Record

RECHECK_SECONDS = 2
"""Redis does not repeat an announcement, so a waiter also looks for itself now and then."""
_RECONNECT_SECONDS = 0.25
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?(\d+(?:\.\d+)?)"?\s*(?:$|[,;])', re.IGNORECASE | re.ASCII)

Ending = TypeVar("Ending", Record, BatchRecord)


def preferred_wait(header: str | None, longest: float) -> float | None:
    """The seconds that a `Prefer` header asks for. RFC 7240 has a server ignore what it cannot read."""
    match = _WAIT.search(header or "")
    return min(float(match[1]), longest) if match else None


class Bell(asyncio.Event):
    """Rung with the record of a job that has ended, or with none to make its waiter look for itself."""

    ended: Record | None = None

    def ring(self, ended: Record | None = None) -> None:
        self.ended = self.ended or ended
        self.set()


class Waiters:
    """All of one process's waiting requests, served by one subscription."""

    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._bells: defaultdict[str, set[Bell]] = defaultdict(set)
        self._released = False

    async def listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async for record in self._store.endings():
                    if record is None:
                        self._ring_all()
                    else:
                        self._ring(record)
            await asyncio.sleep(_RECONNECT_SECONDS)

    def release(self) -> None:
        """Lets every waiter answer now, so that the server can stop."""
        self._released = True
        self._ring_all()

    @contextmanager
    def bell(self, id: str) -> Iterator[Bell]:
        """Take it before reading or storing the job, so that no ending is missed."""
        bell = Bell()
        self._bells[id].add(bell)
        try:
            yield bell
        finally:
            self._bells[id].discard(bell)
            if not self._bells[id]:
                del self._bells[id]

    async def read(self, id: str, owner: str, seconds: float | None) -> Record:
        """The job once it has ended, or as it stands after that long."""
        with self.bell(id) as bell:
            return await self.follow(await self._store.read(id, owner), owner, bell, seconds)

    async def follow(self, record: Record, owner: str, bell: Bell, seconds: float | None) -> Record:
        """The same, from a record in hand."""

        async def look() -> Record:
            return bell.ended or await self._store.read(record.job.id, owner)

        return await self._until_ended(record, look, bell, seconds)

    async def read_batch(
        self, id: str, look: Callable[[], Awaitable[BatchRecord]], seconds: float | None
    ) -> BatchRecord:
        """The batch that `look` reads, once it has ended or after that long."""
        with self.bell(id) as bell:
            return await self._until_ended(await look(), look, bell, seconds)

    async def _until_ended(
        self, record: Ending, look: Callable[[], Awaitable[Ending]], bell: Bell, seconds: float | None
    ) -> Ending:
        clock = asyncio.get_running_loop().time
        deadline = clock() + (seconds or 0)
        while not record.ended and not self._released and clock() < deadline:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(min(deadline, clock() + RECHECK_SECONDS)):
                    await bell.wait()
            bell.clear()
            record = await look()
        return record

    def _ring(self, record: Record) -> None:
        for bell in self._bells.get(record.job.id, ()):
            bell.ring(record)
        # A batch's job is announced with a time of expiry only if it was the last.
        if record.job.batch and record.job.expires_at:
            for bell in self._bells.get(record.job.batch, ()):
                bell.ring()

    def _ring_all(self) -> None:
        for bells in self._bells.values():
            for bell in bells:
                bell.ring()
