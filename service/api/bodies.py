"""Reading a request's body within the limits, before any of it is parsed."""

from fastapi import Request

from proxflow.errors import ProxflowError
from service.settings import Settings


async def read_body(request: Request, settings: Settings) -> bytes:
    """The body, whatever its `Content-Type` says, since `curl -d` calls JSON a form."""
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise ProxflowError("Send the body as plain JSON, without compression.", "unsupported_encoding")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > settings.max_body_bytes:
        raise _too_large(f"{int(declared):,} bytes", settings.max_body_bytes)

    chunks, size, values = [], 0, 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > settings.max_body_bytes:
            raise _too_large(f"at least {size:,} bytes", settings.max_body_bytes)
        # Parsed, `[0],` takes forty times its length in memory, so the size alone is not bound enough.
        values += chunk.count(b",") + chunk.count(b"[") + chunk.count(b"{")
        if values > settings.max_body_values:
            raise _too_large(f"at least {values:,} values", settings.max_body_values)
        chunks.append(chunk)
    return b"".join(chunks)


def _too_large(figure: str, limit: int) -> ProxflowError:
    return ProxflowError(f"The body has {figure}, and the limit is {limit:,}.", "body_too_large")
