"""Which URLs a webhook may have. They are read by the parser that also sends to them, so the two cannot differ."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

import httpx

_WAY_OUT = re.compile(r"^\.\.?(;|$)|[/\\%\x00-\x1f]")
"""In a decoded segment of a path, what some receiver could take as a step to another path."""


def read_url(text: str) -> httpx.URL:
    """Raises ValueError with the cause, which never quotes the URL."""
    try:
        url = httpx.URL(text)
        is_usable = url.scheme in ("http", "https") and url.host and (url.port or 0) < 2**16
    except (httpx.InvalidURL, ValueError):
        is_usable = False
    if not is_usable or re.search(r"\s", text):
        raise ValueError("must be a whole http:// or https:// URL, with no spaces")
    if url.userinfo or "#" in text:
        raise ValueError("must have no user, password or #fragment")
    if any(_WAY_OUT.search(segment) for segment in _segments(url)):
        raise ValueError("must have no backslash in its path, and no escaped slash, percent sign or `..`")
    return url


def is_allowed(url: httpx.URL, roots: Iterable[str]) -> bool:
    """Whether it has the scheme, host and port of one of the roots, and that path or one below it."""
    place = _place(url)
    return any(place[: len(root)] == root for root in (_place(read_url(root)) for root in roots))


def _place(url: httpx.URL) -> list[object]:
    return [url.scheme, url.raw_host, url.port or (443 if url.scheme == "https" else 80), *_segments(url)]


def _segments(url: httpx.URL) -> list[str]:
    path = url.raw_path.decode().partition("?")[0]
    return [unquote(segment) for segment in path.rstrip("/").split("/")[1:]]
