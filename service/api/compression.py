"""Gzip for the clients that accept it."""

import re

from starlette.datastructures import Headers
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from service.api.replies import NPZ, PNG

_REFUSED = re.compile(r"gzip\s*;\s*q=0(\.0*)?\s*(,|$)", re.IGNORECASE)


class Compression:
    """Middleware that compresses a reply, unless the client refuses gzip or the content would gain little."""

    def __init__(self, app: ASGIApp) -> None:
        self._plain = app
        # Random digits gain little from a higher level, and arrays of floats gain next to nothing from any.
        self._gzip = GZipMiddleware(app, 1000, compresslevel=1, exclude_content_types=(NPZ, PNG, "application/pdf"))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Starlette takes any mention of gzip as a yes.
        is_refused = scope["type"] == "http" and _REFUSED.search(Headers(scope=scope).get("accept-encoding", ""))
        await (self._plain if is_refused else self._gzip)(scope, receive, send)
