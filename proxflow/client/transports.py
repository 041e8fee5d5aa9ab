"""The only things that the blocking and the asyncio client do differently: send, sleep and compute."""

import asyncio
import os
import time
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

import httpx

Value = TypeVar("Value")
Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)


class _PerProcess(Generic[Http]):
    """Each process has its own connections. After a fork, two would read each other's replies from a shared one."""

    _kind: type[Http]

    def __init__(self, **options: Any) -> None:
        self._options = options
        # A parent's client is kept, since closing it in the child could end the parent's connections too.
        self._clients: dict[int, Http] = {os.getpid(): self._kind(**options)}

    @property
    def _http(self) -> Http:
        process = os.getpid()
        return self._clients.get(process) or self._clients.setdefault(process, self._kind(**self._options))


class Blocking(_PerProcess[httpx.Client]):
    """Its coroutines block and never suspend, so that `finish` can run them with no event loop."""

    _kind = httpx.Client

    async def request(self, method: str, path: str, **parts: Any) -> httpx.Response:
        return self._http.request(method, path, **parts)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[[], Value]) -> Value:
        return work()

    async def close(self) -> None:
        self._http.close()


class Asyncio(_PerProcess[httpx.AsyncClient]):
    _kind = httpx.AsyncClient

    async def request(self, method: str, path: str, **parts: Any) -> httpx.Response:
        return await self._http.request(method, path, **parts)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def compute(self, work: Callable[[], Value]) -> Value:
        """For work that is long enough to hold up the loop."""
        return await asyncio.to_thread(work)

    async def close(self) -> None:
        await self._http.aclose()


Transport = Blocking | Asyncio


def finish(call: Coroutine[Any, Any, Value]) -> Value:
    """The value of a coroutine that waits only on a `Blocking` transport."""
    try:
        call.send(None)
    except StopIteration as done:
        value: Value = done.value
        return value
    call.close()
    raise AssertionError("A blocking call was suspended.")
