"""The replies that the routes of jobs and batches write alike."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from starlette.types import Message, Receive, Scope, Send

JSON, NPZ, CSV, PNG = "application/json", "application/octet-stream", "text/csv", "image/png"
MEDIA_TYPES = {"json": JSON, "npz": NPZ, "csv": CSV}
Pieces = AsyncGenerator[bytes, None]

log = logging.getLogger(__name__)


def to_json(body: BaseModel) -> bytes:
    return body.model_dump_json(exclude_unset=True).encode()


def json_reply(body: bytes, wait: float | None = None, status: int = 200, **headers: str) -> Response:
    return Response(body, status, headers | applied(wait), JSON)


def applied(wait: float | None) -> dict[str, str]:
    return {} if wait is None else {"Preference-Applied": f"wait={wait:g}"}


def location_of(request: Request, prefix: str, id: str) -> str:
    """The path of a job or a batch as the caller sees it, behind any gateway."""
    return f"{request.scope.get('root_path', '')}{prefix}/{id}"


def download(id: str, format: str) -> dict[str, str]:
    return {} if format == "json" else {"Content-Disposition": f'attachment; filename="{id}.{format}"'}


async def streamed(
    pieces: Pieces, format: str, headers: dict[str, str], patience: float, status: int = 200
) -> Response:
    """Until the first pieces are made, a failure can still be told as a problem. A later one breaks the connection."""
    first, second = await anext(pieces), await anext(pieces, None)
    if second is None:
        return Response(first, status, headers, MEDIA_TYPES[format])

    async def whole() -> AsyncIterator[bytes]:
        yield first
        yield second
        async for piece in pieces:
            yield piece

    return _Impatient(StreamingResponse(whole(), status, headers, MEDIA_TYPES[format]), pieces, patience)


class _Impatient(Response):
    """Gives up on a client that has stopped reading, since the pieces hold room that others need."""

    def __init__(self, reply: Response, pieces: Pieces, patience: float) -> None:
        super().__init__()
        self._reply, self._pieces, self._patience = reply, pieces, patience

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_in_time(message: Message) -> None:
            try:
                async with asyncio.timeout(self._patience):
                    await send(message)
            except TimeoutError:
                raise _StalledError from None

        try:
            async with aclosing(self._pieces):
                await self._reply(scope, receive, send_in_time)
        except _StalledError:
            log.warning("a client read nothing for %g s, and is dropped", self._patience)


class _StalledError(Exception):
    """Unlike a TimeoutError, Starlette does not take it for a disconnection."""
