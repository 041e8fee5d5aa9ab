"""`Client`: the coroutines of `AsyncClient`, each run to its end on a transport that blocks."""

from collections.abc import Callable, Coroutine, Iterator, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from api_schemas.job import Job, JobStatus
from proxflow.client.connection import Headers
from proxflow.client.jobs import AsyncClient
from proxflow.client.transports import Blocking, finish

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _NeverSuspending(AsyncClient):
    """An `AsyncClient` whose transport blocks, so that its coroutines need no event loop."""

    _transport = Blocking


def _blocking(
    method: Callable[Concatenate[AsyncClient, Arguments], Coroutine[Any, Any, Value]],
) -> Callable[Concatenate["Client", Arguments], Value]:
    @wraps(method)
    def call(self: "Client", /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        return finish(method(self._inner, *arguments, **options))

    call.__qualname__ = f"Client.{method.__name__}"
    call.__module__ = __name__
    return call


class Client:
    """A proxflow service. Threads and forked processes may share one client, and it works inside an event loop too.

    `url` and `api_key` default to PROXFLOW_URL and PROXFLOW_API_KEY. A call that gets no reply, or is asked
    to come back later, is repeated for up to `retry_seconds`, and never makes a second job. A `job` argument
    is a `Job` or its id, and likewise a `batch`. A `timeout` is in seconds, and None waits for as long as it takes.
    `headers`, such as X-Request-Id and traceparent, go with every call. A function is asked for them each time.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        retry_seconds: float = 60,
        headers: Headers | None = None,
    ) -> None:
        self._inner = _NeverSuspending(url, api_key, retry_seconds=retry_seconds, headers=headers)

    def __repr__(self) -> str:
        return repr(self._inner).removeprefix("Async")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    close = _blocking(AsyncClient.close)
    propagate = _blocking(AsyncClient.propagate)
    validate = _blocking(AsyncClient.validate)
    submit = _blocking(AsyncClient.submit)
    status = _blocking(AsyncClient.status)
    wait = _blocking(AsyncClient.wait)
    result = _blocking(AsyncClient.result)
    fields = _blocking(AsyncClient.fields)
    initial = _blocking(AsyncClient.initial)
    request = _blocking(AsyncClient.request)
    cancel = _blocking(AsyncClient.cancel)
    delete = _blocking(AsyncClient.delete)
    density = _blocking(AsyncClient.density)
    marginal = _blocking(AsyncClient.marginal)
    compare = _blocking(AsyncClient.compare)
    propagate_many = _blocking(AsyncClient.propagate_many)
    submit_batch = _blocking(AsyncClient.submit_batch)
    batch_status = _blocking(AsyncClient.batch_status)
    batch_results = _blocking(AsyncClient.batch_results)
    cancel_batch = _blocking(AsyncClient.cancel_batch)
    delete_batch = _blocking(AsyncClient.delete_batch)

    def list(self, status: JobStatus | None = None, *, metadata: Mapping[str, str] | None = None) -> Iterator[Job]:
        """This key's jobs, newest first, or those with all this `metadata`. Pages are fetched as they are needed."""
        jobs = self._inner.list(status, metadata=metadata)

        async def following() -> Job | None:
            return await anext(jobs, None)

        while (job := finish(following())) is not None:
            yield job
