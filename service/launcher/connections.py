"""Drops a client that has stopped reading, since its reply holds room that others need."""

import asyncio
import fcntl
import logging
import socket
import struct
import termios
from contextlib import suppress

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

log = logging.getLogger(__name__)


def impatient_protocol(patience: float) -> type[asyncio.Protocol]:
    """It goes by the bytes that a client acknowledges, since one send can wait on a slow reader for minutes."""

    class Protocol(HttpToolsProtocol):
        """Uvicorn's protocol, with a timer that runs while the client is not reading."""

        _timer: asyncio.TimerHandle | None = None

        def pause_writing(self) -> None:
            super().pause_writing()
            self._check(None)

        def resume_writing(self) -> None:
            self._rest()
            super().resume_writing()

        def connection_lost(self, exc: Exception | None) -> None:
            self._rest()
            super().connection_lost(exc)

        def _rest(self) -> None:
            if self._timer:
                self._timer.cancel()

        def _check(self, before: int | None) -> None:
            if (unsent := _unsent(self.transport)) != before:
                self._timer = self.loop.call_later(patience, self._check, unsent)
            else:
                log.warning("a client read nothing for %g s, and is dropped", patience)
                _reset(self.transport)

    return Protocol


def is_news(record: logging.LogRecord) -> bool:
    """Leaving a reply unfinished is how a connection is broken on purpose, and the app has logged why."""
    return "without completing response" not in record.getMessage()


def _unsent(transport: asyncio.Transport) -> int:
    in_kernel = 0
    with suppress(OSError):  # Only Linux tells.
        descriptor = transport.get_extra_info("socket").fileno()
        (in_kernel,) = struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))
    return transport.get_write_buffer_size() + in_kernel


def _reset(transport: asyncio.Transport) -> None:
    """A plain close would leave the socket to the kernel, with all that it has yet to send."""
    with suppress(OSError):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()
