"""One method for each thing that can be done with a job or a batch. They are written once, as coroutines."""

import builtins
import os
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import httpx
import numpy as np
import orjson
from numpy.typing import ArrayLike

from api_schemas.batch import Batch
from api_schemas.comparison import CompareQuery, Comparison
from api_schemas.dates import as_text
from api_schemas.job import Job, JobPage, JobStatus
from api_schemas.queries import DensityQuery
from proxflow.batches.formats import read_npz
from proxflow.batches.items import Patch, batch_document, index_at_fault
from proxflow.client.calls import HOLD_SECONDS, Calls, Progress, deadline_of, given
from proxflow.client.connection import Connection, Headers
from proxflow.client.transports import Asyncio, Transport
from proxflow.client.wire import decode, encode, encode_batch, encode_request, failure, problem_of
from proxflow.common.arrays import Array
from proxflow.errors import ProxflowError, RequestError
from proxflow.laws.marginals import Marginal
from proxflow.outputs.solution import When
from proxflow.requests.frames import state_rows
from proxflow.requests.frames.columns import is_frame
from proxflow.requests.reading import RequestLike
from proxflow.result import Result

DEFAULT_URL = "http://127.0.0.1:8000"
_PAGE_SIZE = 100
_LARGE_BYTES = 2**17
"""Points of this size are deleted once fetched. For fewer, the extra call would cost more than it frees."""
_FIRST_ITEMS = 16
_MOST_ITEMS = 1000
_REPLY_BYTES = 2**24
"""A batch's results come in parts. The size of each tells how many items make a reply of this size."""


@dataclass(frozen=True, eq=False)
class Density:
    """The joint density at the points that were asked for."""

    time: float
    log_density: Array


class AsyncClient:
    """A proxflow service, for asyncio. The tasks of one event loop may share a client.

    `url` and `api_key` default to PROXFLOW_URL and PROXFLOW_API_KEY. A call that gets no reply, or is asked
    to come back later, is repeated for up to `retry_seconds`, and never makes a second job. A `job` argument
    is a `Job` or its id, and likewise a `batch`. A `timeout` is in seconds, and None waits for as long as it takes.
    `headers`, such as X-Request-Id and traceparent, go with every call. A function is asked for them each time.
    """

    _transport: ClassVar[type[Transport]] = Asyncio

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        retry_seconds: float = 60,
        headers: Headers | None = None,
    ) -> None:
        url = url or os.environ.get("PROXFLOW_URL") or DEFAULT_URL
        api_key = os.environ.get("PROXFLOW_API_KEY") if api_key is None else api_key
        self._connection = Connection(url, api_key, retry_seconds, headers or {}, self._transport)
        self._remake = partial(type(self), url, api_key, retry_seconds=retry_seconds, headers=headers)
        self._jobs = Calls(self._connection, "/v1/jobs", Job)
        self._batches = Calls(self._connection, "/v1/batches", Batch)

    def __repr__(self) -> str:
        return f"AsyncClient({self._connection.url!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for another process has connections of its own."""
        return self._remake, ()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connection.transport.close()

    async def propagate(
        self, request: RequestLike, *, progress: Progress | None = None, timeout: float | None = None
    ) -> Result:
        """Solves a request on the service, with the result and the errors of `proxflow.propagate`.

        A timeout, Ctrl-C, cancelling the task or an exception from `progress` cancels the job. The service soon
        forgets the job: use `submit` for one that is to be kept.
        """
        body = encode_request(request)
        deadline = deadline_of(timeout)
        async with self._jobs.passing(body, deadline) as job:
            result = await self._result(job, deadline, progress)
        if result.points.nbytes > _LARGE_BYTES:
            await self._jobs.discard(job)
        return result

    async def validate(self, request: RequestLike) -> None:
        """Raises what `submit` would for a bad request, under the service's own limits, and runs nothing."""
        decode(await self._connection.send("POST", "/v1/validate", content=encode_request(request)), bytes)

    async def submit(
        self, request: RequestLike, *, ttl: float | None = None, idempotency_key: str | None = None
    ) -> Job:
        """Queues a request. `ttl` keeps its result for fewer seconds than the service would.

        With an `idempotency_key` of your own, even a restarted program gets the same job again.
        """
        return await self._jobs.submit(encode_request(request), idempotency_key, ttl)

    async def status(self, job: Job | str) -> Job:
        """The job as it stands now."""
        return await self._jobs.status(job)

    async def wait(self, job: Job | str, *, progress: Progress | None = None, timeout: float | None = None) -> Job:
        """The job once it has ended, in whichever way. After a timeout it goes on running."""
        # `Prefer: wait` would bring the whole result along as JSON, so this polls.
        return await self._jobs.wait(job, deadline_of(timeout), progress)

    async def result(self, job: Job | str, *, progress: Progress | None = None, timeout: float | None = None) -> Result:
        """Waits for the job, then returns its result or raises its error. A timeout leaves it running."""
        return await self._result(job, deadline_of(timeout), progress)

    async def fields(self, job: Job | str, *names: str, timeout: float | None = None) -> dict[str, Any]:
        """Waits as `result` does, and fetches only these fields and `warnings`, as JSON has them."""
        query = {"fields": ",".join(names)}
        return decode(await self._once_ended(job, "/result", query, deadline_of(timeout)), _read_object)

    async def initial(
        self,
        job: Job | str,
        time: When | None = None,
        *,
        max_components: int | None = None,
        timeout: float | None = None,
    ) -> dict[str, Any]:
        """Waits as `result` does, and fetches only what its `as_initial` gives, in at most so many Gaussians."""
        query = given(time=as_text(time), max_components=max_components)
        return decode(await self._once_ended(job, "/initial", query, deadline_of(timeout)), _read_object)

    async def request(self, job: Job | str) -> dict[str, Any]:
        """The job's request with its seed, which gives the same numbers again."""
        return decode(await self._connection.send("GET", self._jobs.path(job, "/request")), _read_object)

    async def cancel(self, job: Job | str) -> Job:
        """Stops a queued or running job. One that has ended stays as it is."""
        return await self._jobs.cancel(job)

    async def delete(self, job: Job | str) -> None:
        """Removes a job that has ended, with its result."""
        await self._jobs.delete(job)

    async def list(
        self, status: JobStatus | None = None, *, metadata: Mapping[str, str] | None = None
    ) -> AsyncIterator[Job]:
        """This key's jobs, newest first, or those with all this `metadata`. Pages are fetched as they are needed."""
        token = None
        texts = {f"metadata.{name}": text for name, text in (metadata or {}).items()}
        while True:
            query = given(status=status, page_size=_PAGE_SIZE, page_token=token) | texts
            page = decode(await self._connection.send("GET", "/v1/jobs", params=query), JobPage.model_validate_json)
            for job in page.jobs:
                yield job
            if (token := page.next_page_token) is None:
                return

    async def density(self, job: Job | str, points: ArrayLike, time: When | None = None) -> Density:
        """A succeeded job's log density at n×d points, at one of its output times: by default the last."""
        if is_frame(points):
            raise RequestError.at("The client does not know the job's states. Give frame[states].to_numpy().", "points")
        body = encode(DensityQuery, given(points=points, time=as_text(time)))
        return decode(
            await self._connection.send("POST", self._jobs.path(job, "/density"), content=body), _read_density
        )

    async def marginal(self, job: Job | str, state: str, time: When | None = None) -> Marginal:
        """The density and distribution function of one state of a succeeded job, on a grid."""
        path = self._jobs.path(job, "/marginal")
        query = given(state=state, time=as_text(time))
        return decode(await self._connection.send("GET", path, params=query), _read_marginal)

    async def compare(
        self, job: Job | str, other: Any, time: When | None = None, states: str | Iterable[str] | None = None
    ) -> Comparison:
        """A succeeded job with `other`: another such job or its id, or n×d observed points."""
        states = None if states is None else [states] if isinstance(states, str) else [*states]
        if is_frame(other):
            if states is None:
                raise RequestError.at("The client does not know the job's states. Name them, for a frame.", "states")
            other = state_rows(other, states, "with", "points")
        other = other.id if isinstance(other, Job) else other
        other = other if isinstance(other, Mapping) else {"job" if isinstance(other, str) else "points": other}
        body = encode(CompareQuery, {"with": other} | given(time=as_text(time), states=states))
        reply = await self._connection.send("POST", self._jobs.path(job, "/compare"), content=body)
        return decode(reply, Comparison.model_validate_json)

    async def propagate_many(
        self,
        request: RequestLike,
        items: Iterable[Patch],
        *,
        common_noise: bool = False,
        return_errors: bool = False,
        progress: Progress | None = None,
        timeout: float | None = None,
    ) -> builtins.list[Any]:
        """Solves a batch on the service, with the results and the errors of `proxflow.propagate_many`.

        Whatever would cancel the job of `propagate` cancels the batch, as does an item's error that is raised.
        The batch is deleted once it has been read.
        """
        document = batch_document(request, items, common_noise)
        deadline = deadline_of(timeout)
        if not document["items"]:
            return []
        with _naming_the_item():
            body = await self._connection.transport.compute(partial(encode_batch, document))
            async with self._batches.passing(body, deadline) as batch:
                outcomes = await self._outcomes(batch, deadline, progress, stop_at_error=not return_errors)
        await self._batches.discard(batch)
        return outcomes

    async def submit_batch(
        self,
        request: RequestLike,
        items: Iterable[Patch],
        *,
        common_noise: bool = False,
        ttl: float | None = None,
        idempotency_key: str | None = None,
        webhook: str | None = None,
    ) -> Batch:
        """Queues a job for each item, or none. `webhook` is sent the ended batch, and the rest is as for `submit`."""
        document = batch_document(request, items, common_noise) | given(webhook=webhook)
        with _naming_the_item():
            body = await self._connection.transport.compute(partial(encode_batch, document))
            return await self._batches.submit(body, idempotency_key, ttl)

    async def batch_status(self, batch: Batch | str) -> Batch:
        """The batch as it stands now."""
        return await self._batches.status(batch)

    async def batch_results(
        self,
        batch: Batch | str,
        *,
        return_errors: bool = False,
        progress: Progress | None = None,
        timeout: float | None = None,
    ) -> builtins.list[Any]:
        """Waits for the batch, then answers as `propagate_many` does. A timeout leaves it running."""
        outcomes = await self._outcomes(batch, deadline_of(timeout), progress, stop_at_error=False)
        return outcomes if return_errors else _without_errors(outcomes)

    async def cancel_batch(self, batch: Batch | str) -> Batch:
        """Stops each of its jobs that has not ended."""
        return await self._batches.cancel(batch)

    async def delete_batch(self, batch: Batch | str) -> None:
        """Removes a batch that has ended, with its jobs."""
        await self._batches.delete(batch)

    async def _result(self, job: Job | str, deadline: float, progress: Progress | None) -> Result:
        reply = await self._once_ended(job, "/result", {"format": "npz"}, deadline, progress)
        result = await self._connection.transport.compute(partial(decode, reply, Result.from_npz))
        if progress is not None:
            progress(1.0)
        return result

    async def _once_ended(
        self, job: Job | str, rest: str, query: dict[str, Any], deadline: float, progress: Progress | None = None
    ) -> httpx.Response:
        """The reply of a route that needs the job's result."""
        path = self._jobs.path(job, rest)
        began = time.monotonic()
        while True:
            asked = time.monotonic()
            # A reply is held for whole seconds, which is too long between reports of progress.
            hold = min(HOLD_SECONDS, deadline - asked) if progress is None else 0
            reply = await self._connection.send("GET", path, params=query, deadline=deadline, hold=hold)
            problem = None if reply.is_success else problem_of(reply)
            if problem is None or problem.job is None or problem.job.ended:
                return reply
            if progress is not None:
                progress(problem.job.progress)
            await self._jobs.pause(problem.job, began, asked, deadline)

    async def _outcomes(
        self, batch: Batch | str, deadline: float, progress: Progress | None, stop_at_error: bool
    ) -> builtins.list[Any]:
        """Reads the first results while the workers are at the rest."""
        path = self._batches.path(batch, "/results")
        most = _FIRST_ITEMS
        outcomes: builtins.list[Result | ProxflowError] = []

        async def collect(now: Batch) -> None:
            nonlocal most
            while (count := min(most, now.ready - len(outcomes))) > 0:
                query = {"format": "npz", "start": len(outcomes), "count": count}
                reply = await self._connection.send("GET", path, params=query, deadline=deadline)
                part = await self._connection.transport.compute(partial(decode, reply, _read_outcomes))
                outcomes.extend(_without_errors(part) if stop_at_error else part)
                most = min(max(count * _REPLY_BYTES // len(reply.content), 1), _MOST_ITEMS)

        await self._batches.wait(batch, deadline, progress, collect)
        return outcomes


@contextmanager
def _naming_the_item() -> Iterator[None]:
    try:
        yield
    except RequestError as error:
        error.index = index_at_fault(error) if error.index is None else error.index
        raise


def _without_errors(outcomes: list[Result | ProxflowError]) -> list[Any]:
    for outcome in outcomes:
        if isinstance(outcome, ProxflowError):
            raise outcome
    return outcomes


def _read_outcomes(content: bytes) -> list[Any]:
    return [failure(item.error).of_item(item.index) if item.error else result for item, result in read_npz(content)]


def _read_object(content: bytes) -> dict[str, Any]:
    return dict(orjson.loads(content))


def _read_density(content: bytes) -> Density:
    body = orjson.loads(content)
    return Density(body["time"], np.array(body["log_density"], float))


def _read_marginal(content: bytes) -> Marginal:
    body = orjson.loads(content)
    return Marginal(*(np.array(body[name], float) for name in ("grid", "pdf", "cdf")))
