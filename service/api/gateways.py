"""What gateways, caches and monitors expect of every route: a path prefix, HEAD, tracing and word on caching."""

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api_schemas.subject import SUBJECT_HEADER, subject_of
from service.api.tracing import echoed, trace_of
from worker.logs import CALLER


class GatewayManners:
    """Middleware that applies all of those to each HTTP request."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app = app
        self._root = root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        # The server leaves the body out of its reply to HEAD. It goes by its own scope, so this is a copy.
        is_head = scope["method"] == "HEAD"
        scope = {**scope, "method": "GET" if is_head else scope["method"], "is_head": is_head}
        CALLER.set(trace_of(Headers(scope=scope)))
        if self._root:
            scope["root_path"] = self._root
            if not f"{scope['path']}/".startswith(f"{self._root}/"):
                scope["path"] = self._root + scope["path"]  # The gateway has taken it off.

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                _label(MutableHeaders(scope=message), scope)
            await send(message)

        await self._app(scope, receive, with_headers)


def _label(headers: MutableHeaders, scope: Scope) -> None:
    # Only a fixed file has an ETag or a rule of its own. Any other reply depends on the key, the time or `Prefer`.
    if "etag" not in headers and "cache-control" not in headers:
        headers["Cache-Control"] = "no-store"
        headers.add_vary_header("Authorization, Prefer")
    headers.update(echoed(Headers(scope=scope)))
    if subject := subject_of(scope["path"], Headers(scope=scope).get("idempotency-key")):
        headers[SUBJECT_HEADER] = subject
