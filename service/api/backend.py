"""What the routes work with."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from anyio import CapacityLimiter, Semaphore, to_thread

from proxflow.errors import UnavailableError
from proxflow.outputs.formats.npz import NpzSource
from proxflow.result import Result
from service.api.access import Keys
from service.api.bodies import Bodies
from service.api.problems import JobStateError
from service.api.replies import Pieces
from service.api.room import Room
from service.api.stored_file import open_result
from service.api.waiting import Waiters
from service.settings import Settings
from worker.store.batches import BatchStore
from worker.store.jobs import JobStore
from worker.store.records import BatchRecord, Record
from worker.store.tickets import Quota

LARGE_BYTES = 2**20
"""A larger result is read in the slow lane, so that it holds up no small one."""
Answer = TypeVar("Answer")


class Backend:
    """One API process's settings, store and threads."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.keys = Keys(settings)
        self.store = JobStore(settings)
        self.batches = BatchStore(self.store)
        self.quota = Quota(settings.max_queued_jobs, settings.max_stored_bytes)
        self.waiters = Waiters(self.store)
        # Slow work has a lane of its own, which bounds its memory and keeps it from holding up small jobs.
        self._quick_lane = CapacityLimiter(8)
        self._slow_lane = CapacityLimiter(2)
        self.bodies = Bodies(settings)
        self.large_batches = Semaphore(2)
        self.comparisons = Room("comparisons", 1, 1, settings.max_stall_seconds)
        self._results = Room("results", settings.max_result_bytes, 2, settings.max_stall_seconds)

    async def compute(self, work: Callable[[], Answer], *, slow: bool) -> Answer:
        """Runs `work` off the event loop."""
        return await to_thread.run_sync(work, limiter=self._slow_lane if slow else self._quick_lane)

    async def read_batch(self, id: str, owner: str, wait: float | None) -> BatchRecord:
        return await self.waiters.read_batch(id, lambda: self.batches.read(id, owner), wait)

    @asynccontextmanager
    async def opened(self, record: Record) -> AsyncIterator[NpzSource]:
        """The job's NPZ, and the room to load it."""
        if record.job.status != "succeeded":
            raise JobStateError(record.job)
        if record.result_bytes <= LARGE_BYTES:
            yield await self.store.result(record)
        else:
            async with self._results.taken(record.result_bytes):
                yield open_result(self.store, record)

    async def from_result(self, record: Record, use: Callable[[Result], Answer], slow: bool = False) -> Answer:
        """What `use` makes of the job's result."""
        async with self.opened(record) as npz:
            return await self.compute(lambda: use(Result.from_npz(npz)), slow=slow or record.result_bytes > LARGE_BYTES)

    async def written(self, record: Record, write: Callable[[Result], Iterator[bytes]], slow: bool = False) -> Pieces:
        """The file that `write` makes of the job's result. Only its arrays are ever in memory whole."""

        def pieces(npz: NpzSource) -> Iterator[bytes]:
            yield from write(Result.from_npz(npz))

        async with self.opened(record) as npz:
            async for piece in self.computed(pieces(npz), slow=slow or record.result_bytes > LARGE_BYTES):
                yield piece

    async def request(self, record: Record, owner: str) -> Pieces:
        """The job's stored request, which may be as large as a result."""
        async with self._results.taken(record.request_bytes):
            if (request := await self.store.request(record, owner)) is None:
                await self.store.read(record.job.id, owner)
                raise UnavailableError("This job ended under an earlier release, which did not keep its request.")
            for start in range(0, len(request), LARGE_BYTES):
                yield request[start : start + LARGE_BYTES]

    async def computed(self, pieces: Iterator[bytes], *, slow: bool) -> Pieces:
        """The same bytes, made off the event loop a megabyte or so at a time."""
        more = True
        while more:
            piece = await self.compute(partial(_take, pieces), slow=slow)
            more = len(piece) >= LARGE_BYTES
            if piece:
                yield piece


def _take(pieces: Iterator[bytes]) -> bytes:
    taken = []
    size = 0
    while size < LARGE_BYTES and (piece := next(pieces, None)) is not None:
        taken.append(piece)
        size += len(piece)
    return b"".join(taken)
