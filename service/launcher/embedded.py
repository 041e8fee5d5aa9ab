"""The embedded server: durable, and reachable only through a private socket."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from service.launcher.store_program import find_program
from service.settings import Settings

_LONGEST_SOCKET_PATH = 100
"""Linux allows 108 bytes, and macOS 104."""

log = logging.getLogger(__name__)


@contextmanager
def private_socket(directory: Path) -> Iterator[Path]:
    """A path for the socket: in the data directory, unless that would be too long or odd for a URL."""
    path = directory / "valkey.sock"
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH and quote(str(path)) == str(path):
        yield path
    else:
        with tempfile.TemporaryDirectory(prefix="proxflow-", dir="/tmp") as short:
            yield Path(short) / path.name


def server_command(directory: Path, socket: Path, settings: Settings) -> list[str]:
    options = {
        "port": 0,
        "unixsocket": socket,
        "unixsocketperm": 600,
        "dir": directory,
        # A 202 is sent only once the job is on disk.
        "appendonly": "yes",
        "appendfsync": "always",
        "save": "",
        # Plain commands, which any version of either server reads, whichever is on PATH at the next start.
        "aof-use-rdb-preamble": "no",
        # The quota stops submissions first. The rest is room for the results of jobs already accepted.
        "maxmemory": 2 * (settings.max_stored_bytes + settings.max_result_bytes) + 2**26,
        "maxmemory-policy": "noeviction",
        "proto-max-bulk-len": max(2**29, 2 * settings.max_result_bytes),
        "client-query-buffer-limit": max(2**30, 2 * settings.max_result_bytes),
        "loglevel": "warning",
    }
    program = find_program(directory)
    log.info("the store is %s", program)
    return [program, *(word for name, value in options.items() for word in (f"--{name}", str(value)))]
