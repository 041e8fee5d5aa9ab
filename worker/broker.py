"""Celery's spelling of a redis-py URL, so that one setting serves the job store and the broker."""

import ssl
from typing import Any
from urllib.parse import quote

from redis.connection import parse_url


def broker_options(url: str) -> dict[str, Any]:
    parts: dict[str, Any] = parse_url(url)
    user, password = (quote(parts.get(name, ""), safe="") for name in ("username", "password"))
    login = f"{user}:{password}@" if user or password else ""
    database = parts.get("db", 0)
    if "path" in parts:
        return {"broker_url": f"redis+socket://{login}{quote(parts['path'])}?virtual_host={database}"}

    host = parts.get("host", "localhost")
    address = f"[{host}]" if ":" in host else host
    options: dict[str, Any] = {"broker_url": f"redis://{login}{address}:{parts.get('port', 6379)}/{database}"}
    if url.startswith("rediss:"):
        # Left to itself, Celery would not check the server's certificate.
        given = {name: value for name, value in parts.items() if name.startswith("ssl_")}
        options["broker_use_ssl"] = {"ssl_cert_reqs": ssl.CERT_REQUIRED} | given
    return options
