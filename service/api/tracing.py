"""The headers by which a caller follows its call through our logs."""

import re
from urllib.parse import quote

from starlette.datastructures import Headers

REQUEST_ID = "X-Request-Id"
_LONGEST_ID = 200
_TRACEPARENT = re.compile(r"[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")


def echoed(headers: Headers) -> dict[str, str]:
    return {REQUEST_ID: headers[REQUEST_ID]} if headers.get(REQUEST_ID) else {}


def trace_of(headers: Headers) -> str:
    """For the end of a log line. Spaces and quotes are escaped, so that an id cannot pass for other fields."""
    id = headers.get(REQUEST_ID, "")[:_LONGEST_ID]
    parent = _TRACEPARENT.match(headers.get("traceparent", ""))
    fields = {"request_id": quote(id, safe="/:;+=@|,", encoding="latin-1"), "traceparent": parent and parent[0]}
    return "".join(f" {name}={value}" for name, value in fields.items() if value)
