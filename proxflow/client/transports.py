"""The only things that the blocking and the asyncio client do differently: send, sleep and compute."""

import asyncio
import math
import os
import socket
import ssl
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, TypeVar

import httpx

from proxflow.errors import ServiceError

Value = TypeVar("Value")
Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)
_LATE = "the timeout passed before the reply was whole"


class _Pools(Generic[Http]):
    """Each process and event loop has its own connections. Two that shared one would read each other's replies."""

    _kind: type[Http]

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._is_closed = False
        # A parent's client is kept, since closing it in the child could end the parent's connections too.
        self._clients: dict[tuple[int, asyncio.AbstractEventLoop | None], Http] = {}

    def _http(self, loop: asyncio.AbstractEventLoop | None = None) -> Http:
        if self._is_closed:
            raise ServiceError("This client has been closed. Make a new one.", "client_closed")
        if (user := (os.getpid(), loop)) not in self._clients:
            for process, earlier in list(self._clients):
                if process == user[0] and earlier and earlier.is_closed():
                    self._clients.pop((process, earlier), None)
        return self._clients.get(user) or self._clients.setdefault(user, self._kind(**self._options))

    def _retire(self, loop: asyncio.AbstractEventLoop | None = None) -> Http | None:
        self._is_closed = True
        return self._clients.pop((os.getpid(), loop), None)


class Blocking(_Pools[httpx.Client]):
    """Its coroutines block and never suspend, so that `finish` can run them with no event loop."""

    _kind = httpx.Client

    async def request(self, method: str, path: str, until: float, **parts: Any) -> httpx.Response:
        """The whole reply must be there by `until`, on the monotonic clock. Httpx only limits each read."""
        if until == math.inf:
            return self._http().request(method, path, **parts)
        with self._http().stream(method, path, **parts) as reply, _cut_off_at(until, reply):
            reply.read()
        return reply

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[[], Value]) -> Value:
        return work()

    async def close(self) -> None:
        if http := self._retire():
            http.close()


@contextmanager
def _cut_off_at(until: float, reply: httpx.Response) -> Iterator[None]:
    """Only the end of its socket interrupts a read that blocks."""
    connection = reply.extensions["network_stream"].get_extra_info("socket")
    is_cut = threading.Event()

    def cut() -> None:
        is_cut.set()
        with suppress(OSError):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)  # TLS's own is not safe beside a read.

    timer = threading.Timer(min(until - time.monotonic(), threading.TIMEOUT_MAX), cut)
    timer.start()
    try:
        yield
    except httpx.TransportError:
        if not is_cut.is_set():
            raise
    finally:
        timer.cancel()
    if is_cut.is_set():
        raise httpx.ReadTimeout(_LATE)


class Asyncio(_Pools[httpx.AsyncClient]):
    """The transport of `AsyncClient`, which never blocks the event loop."""

    _kind = httpx.AsyncClient

    async def request(self, method: str, path: str, until: float, **parts: Any) -> httpx.Response:
        try:
            async with asyncio.timeout(None if until == math.inf else until - time.monotonic()):
                return await self._http(asyncio.get_running_loop()).request(method, path, **parts)
        except TimeoutError:
            raise httpx.ReadTimeout(_LATE) from None
        except ssl.SSLError as error:  # Httpx translates it only where it blocks.
            raise httpx.ReadError(str(error)) from error

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def compute(self, work: Callable[[], Value]) -> Value:
        """For work that is long enough to hold up the loop."""
        return await asyncio.to_thread(work)

    async def close(self) -> None:
        if http := self._retire(asyncio.get_running_loop()):
            await http.aclose()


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
