"""`Prefer: wait`: holding a reply until Redis announces that its job or batch has ended."""

import asyncio
import logging
import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from redis import RedisError, ResponseError

from worker.store.jobs import JobStore
from worker.store.records import BatchRecord, Record

RECHECK_SECONDS = 2
"""Redis does not repeat an announcement, so a waiter also looks for itself now and then."""
_POLL_SECONDS = 0.01, 0.25
"""The least and the most time between its looks while announcements do not arrive."""
_RECONNECT_SECONDS = 0.25
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?(\d+(?:\.\d+)?)"?\s*(?:$|[,;])', re.IGNORECASE | re.ASCII)

log = logging.getLogger(__name__)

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
        self._listening = False
        self.muted = False
        """Whether Redis refuses to pass announcements on. The sweep finds that out."""
        self.webhook_due = asyncio.Event()
        """Set when something has ended that may have a webhook."""

    async def listen(self) -> None:
        refused = False
        while True:
            pause = 0.0
            try:
                async for record in self._store.endings():
                    if record is None:
                        self._listening = True
                        refused = False
                        self._ring_all()
                    else:
                        self._ring(record)
            except ResponseError as error:
                if not refused:
                    log.warning("waits poll, since Redis's user needs +subscribe &%s: %s", self._store.channel, error)
                refused = True
                pause = RECHECK_SECONDS
            except (RedisError, OSError):
                pause = _RECONNECT_SECONDS
            self._listening = False
            await asyncio.sleep(pause)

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
        began = clock()
        deadline = began + (seconds or 0)
        while not record.ended and not self._released and clock() < deadline:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(min(deadline, clock() + self._pause(clock() - began))):
                    await bell.wait()
            bell.clear()
            record = await look()
        return record

    def _pause(self, waited: float) -> float:
        if self._listening and not self.muted:
            return RECHECK_SECONDS
        return min(_POLL_SECONDS[0] + waited / 10, _POLL_SECONDS[1])

    def _ring(self, record: Record) -> None:
        for bell in self._bells.get(record.job.id, ()):
            bell.ring(record)
        if record.webhook:
            self.webhook_due.set()
        # A batch's job is announced with a time of expiry only if it was the last.
        if record.job.batch and record.job.expires_at:
            self.webhook_due.set()
            for bell in self._bells.get(record.job.batch, ()):
                bell.ring()

    def _ring_all(self) -> None:
        for bells in self._bells.values():
            for bell in bells:
                bell.ring()
