"""What the routes work with, and the parameters that they share."""

from collections.abc import Callable
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, Semaphore, to_thread
from fastapi import Depends, Header, Path, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from api_schemas.base import shorten, suggest
from proxflow.errors import LimitError, RequestError
from proxflow.result import Result
from service.api.access import Keys
from service.api.problems import JobStateError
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
        self.large_results, self.large_batches = Semaphore(2), Semaphore(2)

    async def compute(self, work: Callable[[], Answer], *, slow: bool) -> Answer:
        """Runs `work` off the event loop."""
        return await to_thread.run_sync(work, limiter=self._slow_lane if slow else self._quick_lane)

    async def read_batch(self, id: str, owner: str, wait: float | None) -> BatchRecord:
        return await self.waiters.read_batch(id, lambda: self.batches.read(id, owner), wait)

    async def stored_result(self, record: Record) -> bytes:
        if record.job.status != "succeeded":
            raise JobStateError(record.job)
        return await self.store.result(record)

    async def json_result(self, record: Record) -> bytes:
        return record.json or await self.from_result(record, Result.to_json)

    async def from_result(self, record: Record, use: Callable[[Result], Answer], slow: bool = False) -> Answer:
        """What `use` makes of the job's result."""

        async def answer(slow: bool) -> Answer:
            stored = await self.stored_result(record)
            return await self.compute(lambda: use(Result.from_npz(stored)), slow=slow)

        if record.result_bytes <= LARGE_BYTES:
            return await answer(slow)
        async with self.large_results:
            return await answer(slow=True)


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
    return preferred_wait(prefer, (await _backend(request)).settings.max_wait_seconds)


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
