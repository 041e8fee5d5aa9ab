"""The only things that the blocking and the asyncio client do differently: send, sleep and compute."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import httpx

Value = TypeVar("Value")


class Blocking:
    """Its coroutines block and never suspend, so that `finish` can run them with no event loop."""

    def __init__(self, **options: Any) -> None:
        self._http = httpx.Client(**options)

    async def request(self, method: str, path: str, **parts: Any) -> httpx.Response:
        return self._http.request(method, path, **parts)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[[], Value]) -> Value:
        return work()

    async def close(self) -> None:
        self._http.close()


class Asyncio:
    def __init__(self, **options: Any) -> None:
        self._http = httpx.AsyncClient(**options)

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
