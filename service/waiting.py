"""`Prefer: wait`: holding a reply until Redis announces that its job has ended."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import RedisError

from worker.store.jobs import JobStore
from worker.store.records import Record

RECHECK_SECONDS = 2
"""Redis does not repeat an announcement, so a waiter also looks for itself now and then."""
_RECONNECT_SECONDS = 0.25
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?(\d+(?:\.\d+)?)"?\s*(?:$|[,;])', re.IGNORECASE | re.ASCII)


def preferred_wait(header: str | None, longest: float) -> float | None:
    """The seconds that a `Prefer` header asks for. RFC 7240 has a server ignore what it cannot read."""
    match = _WAIT.search(header or "")
    return min(float(match[1]), longest) if match else None


class Waiters:
    """All of one process's waiting requests, served by one subscription."""

    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._bells: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self._released = False

    async def listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async for id in self._store.endings():
                    self._ring(id)
            await asyncio.sleep(_RECONNECT_SECONDS)

    def release(self) -> None:
        """Lets every waiter answer now, so that the server can stop."""
        self._released = True
        self._ring(None)

    @contextmanager
    def bell(self, id: str) -> Iterator[asyncio.Event]:
        """Rings when the job ends. Take it before reading or storing the job, so that no ending is missed."""
        bell = asyncio.Event()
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

    async def follow(self, record: Record, owner: str, bell: asyncio.Event, seconds: float | None) -> Record:
        """The same, from a record in hand. If Redis goes away, the last one seen is the answer."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + (seconds or 0)
        while not record.job.ended and not self._released and clock() < deadline:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(min(deadline, clock() + RECHECK_SECONDS)):
                    await bell.wait()
            bell.clear()
            try:
                record = await self._store.read(record.job.id, owner)
            except RedisError:
                break
        return record

    def _ring(self, id: str | None) -> None:
        for bells in self._bells.values() if id is None else [self._bells.get(id, set())]:
            for bell in bells:
                bell.set()
