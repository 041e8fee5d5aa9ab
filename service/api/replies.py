"""The replies that the routes of jobs and batches write alike."""

import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from fastapi import Request, Response
from pydantic import BaseModel
from redis import RedisError
from starlette.types import Receive, Scope, Send

from proxflow.errors import ProxflowError

JSON = "application/json"
NPZ = "application/octet-stream"
CSV = "text/csv"
PNG = "image/png"
MEDIA_TYPES = {"json": JSON, "npz": NPZ, "csv": CSV}
Pieces = AsyncGenerator[bytes, None]
"""An empty piece says that long work lies ahead, and is a chance to give it up."""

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


class Streamed(Response):
    """A reply that is made as it is sent, and only for as long as somebody wants it.

    Until the first pieces are made, a failure is told as a problem, or by the reply `otherwise`. A later one breaks
    the connection.
    """

    def __init__(
        self, pieces: Pieces, format: str, headers: dict[str, str], status: int = 200, otherwise: Response | None = None
    ) -> None:
        self._pieces = pieces
        self._given = headers
        self._otherwise = otherwise
        self.status_code = status
        self.media_type = MEDIA_TYPES[format]
        self.background = None
        self.init_headers(headers)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with aclosing(self._pieces), aclosing(self._wanted(Request(scope, receive))) as pieces:
            try:
                first = await anext(pieces, b"")
                second = await anext(pieces, None)
            except _UnwantedError:
                first = b""
                second = b""
            except (RedisError, ProxflowError):
                if self._otherwise is None:
                    raise
                return await self._otherwise(scope, receive, send)
            if second is None:
                return await Response(first, self.status_code, self._given, self.media_type)(scope, receive, send)
            await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
            try:
                await _send_body(first + second, pieces, scope, send)
            except (RedisError, ProxflowError) as error:
                log.warning("the reply to %r is broken off: %s", scope["path"][:120], error)

    async def _wanted(self, request: Request) -> Pieces:
        async for piece in self._pieces:
            if (request.scope["is_head"] and not piece) or await request.is_disconnected():
                raise _UnwantedError
            if piece:
                yield piece


async def _send_body(first: bytes, rest: Pieces, scope: Scope, send: Send) -> None:
    await send({"type": "http.response.body", "body": first, "more_body": True})
    with suppress(_UnwantedError):
        while not scope["is_head"] and (piece := await anext(rest, None)):
            await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body"})


class _UnwantedError(Exception):
    """The client has hung up, or asked only for the headers."""
