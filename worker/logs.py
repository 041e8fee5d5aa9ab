"""One log format for every process. A line about a job carries `job=<id>`, and ends with who sent it."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

CALLER: ContextVar[str] = ContextVar("caller", default="")
"""The key's label and the tracing headers of the call at hand, as `name=value` with a space before each."""


@contextmanager
def on_behalf_of(caller: str) -> Iterator[None]:
    token = CALLER.set(caller)
    try:
        yield
    finally:
        CALLER.reset(token)


class _Formatter(logging.Formatter):
    """Ends each line with the current caller."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return super().formatMessage(record) + CALLER.get()


def start_logging(role: str, level: str) -> None:
    formatter = _Formatter(
        f"%(asctime)s.%(msecs)03dZ %(levelname)s {role}[%(process)d] %(message)s", "%Y-%m-%dT%H:%M:%S"
    )
    formatter.converter = time.gmtime
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in ("service", "worker"):
        logging.getLogger(package).setLevel(level.upper())
