"""What the routes work with, and the parameters that they share."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, Semaphore, to_thread
from fastapi import Depends, Header, Path, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from api_schemas.base import shorten, suggest
from proxflow.errors import LimitError, RequestError
from proxflow.outputs.formats.npz import NpzSource
from proxflow.result import Result
from service.api.access import Keys
from service.api.bodies import Bodies
from service.api.problems import JobStateError
from service.api.replies import Pieces
from service.api.room import Room
from service.api.stored_file import open_result
from service.api.waiting import Waiters, preferred_wait
from service.settings import Settings
from worker.store.batches import BatchStore
from worker.store.jobs import JobStore, Quota
from worker.store.records import BatchRecord, Record

LARGE_BYTES = 2**20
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
        self._quick_lane, self._slow_lane = CapacityLimiter(8), CapacityLimiter(2)
        self.bodies, self.large_batches = Bodies(settings), Semaphore(2)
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

    async def computed(self, pieces: Iterator[bytes], *, slow: bool) -> Pieces:
        """The same bytes, made off the event loop a megabyte or so at a time."""
        more = True
        while more:
            piece = await self.compute(partial(_take, pieces), slow=slow)
            more = len(piece) >= LARGE_BYTES
            if piece:
                yield piece


def _take(pieces: Iterator[bytes]) -> bytes:
    taken, size = [], 0
    while size < LARGE_BYTES and (piece := next(pieces, None)) is not None:
        taken.append(piece)
        size += len(piece)
    return b"".join(taken)


_bearer = HTTPBearer(
    auto_error=False, scheme_name="ApiKey", description="Needed only where the operator has set API keys."
)


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


async def _owner(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """Whose jobs the request may see. Every job route asks, so its query is checked here as well."""
    owner = (await _backend(request)).keys.owner(credentials.credentials if credentials else None)
    _check_query(request)
    return owner


def _check_query(request: Request) -> None:
    """A misspelt `?time=` that was ignored would give the right-looking numbers of another time."""
    known = [field.alias for field in request.scope["route"].dependant.query_params]
    for name in request.query_params:
        if name not in known:
            raise RequestError.at(f"Unknown query parameter '{shorten(name)}'.{suggest(name, known)}", name)
        if len(request.query_params.getlist(name)) > 1:
            raise RequestError.at("This query parameter is given more than once.", name)


async def _wait(
    request: Request,
    prefer: Annotated[
        str | None,
        Header(
            alias="Prefer",
            description="`wait=N` holds the reply until the job or batch ends, for at most N seconds (up to 60).",
            examples=["wait=30"],
        ),
    ] = None,
) -> float | None:
    # A header may come in several lines, of which `prefer` is only the first.
    return preferred_wait(
        ",".join(request.headers.getlist("prefer")), (await _backend(request)).settings.max_wait_seconds
    )


def time_to_live(asked: float | None, settings: Settings) -> float:
    longest = settings.result_ttl_seconds
    if asked is not None and asked > longest:
        raise LimitError.at(f"Asks for {asked:g} s, and results are kept for at most {longest:g} s.", "ttl")
    return asked or longest


BackendParameter = Annotated[Backend, Depends(_backend)]
Owner = Annotated[str, Depends(_owner)]
Wait = Annotated[float | None, Depends(_wait)]
Ttl = Annotated[
    float | None,
    Query(gt=0, allow_inf_nan=False, description="Once it has ended, keep it for fewer seconds than usual."),
]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="A repeat with the same key and body returns what the first made, while that is kept.",
    ),
]
JobId = Annotated[str, Path(description="The `id` that submission returned.")]
