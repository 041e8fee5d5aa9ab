"""Reading a request's body within the limits, before any of it is parsed."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fastapi import Request

from proxflow.errors import ProxflowError
from service.api.room import Room
from service.settings import Settings


class Bodies:
    """Four of the largest bodies may be held at once, and one of them parsed."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._bytes = Room("bodies", settings.max_body_bytes, 4, settings.max_stall_seconds)
        self._values = Room("bodies", settings.max_body_values, 1, settings.max_stall_seconds)

    @asynccontextmanager
    async def read(self, request: Request) -> AsyncIterator[bytes]:
        """The body, whatever its `Content-Type` says, since `curl -d` calls JSON a form. Parse it inside the block."""
        if request.headers.get("content-encoding", "identity").lower() != "identity":
            raise ProxflowError("Send the body as plain JSON, without compression.", "unsupported_encoding")
        declared = request.headers.get("content-length", "")
        most = self._settings.max_body_bytes
        if declared.isdecimal() and int(declared) > most:
            raise _too_large(f"{int(declared):,} bytes", most)
        async with AsyncExitStack() as held:
            body, values = await self._receive(request, int(declared) if declared.isdecimal() else most, held)
            await held.enter_async_context(self._values.taken(values))
            yield body

    async def _receive(self, request: Request, expected: int, held: AsyncExitStack) -> tuple[bytes, int]:
        chunks = []
        size = 0
        values = 0
        stream = request.stream()
        while chunk := await self._next_chunk(stream):
            if size <= self._bytes.small < size + len(chunk):
                await held.enter_async_context(self._bytes.taken(expected))
            size += len(chunk)
            if size > self._settings.max_body_bytes:
                raise _too_large(f"at least {size:,} bytes", self._settings.max_body_bytes)
            # Parsed, `[0],` takes forty times its length in memory, so the size alone is not bound enough.
            values += chunk.count(b",") + chunk.count(b"[") + chunk.count(b"{")
            if values > self._settings.max_body_values:
                raise _too_large(f"at least {values:,} values", self._settings.max_body_values)
            chunks.append(chunk)
        return b"".join(chunks), values

    async def _next_chunk(self, stream: AsyncIterator[bytes]) -> bytes:
        try:
            async with asyncio.timeout(seconds := self._settings.max_stall_seconds):
                return await anext(stream, b"")
        except TimeoutError:
            raise ProxflowError(f"No more of the body came for {seconds:g} s. Send it again.", "body_timeout") from None


def _too_large(figure: str, limit: int) -> ProxflowError:
    return ProxflowError(f"The body has {figure}, and the limit is {limit:,}.", "body_too_large")
