"""A result in Redis as a file, so that NumPy reads its arrays with no second copy of them in memory."""

import io
from typing import Any, BinaryIO

from anyio import from_thread

from worker.store.jobs import JobStore
from worker.store.records import Record

_BUFFER_BYTES = 2**20


def open_result(store: JobStore, record: Record) -> BinaryIO:
    """Read it only inside `Backend.compute`, since it waits for the event loop."""
    return io.BufferedReader(_StoredFile(store, record), _BUFFER_BYTES)


class _StoredFile(io.RawIOBase):
    """A read-only file, which fetches each range of bytes from Redis as it is read."""

    def __init__(self, store: JobStore, record: Record) -> None:
        self._store = store
        self._record = record
        self._place = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._record.result_bytes)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        if self._place >= self._record.result_bytes:
            return 0
        piece = from_thread.run(self._store.result_part, self._record, self._place, len(buffer))
        buffer[: len(piece)] = piece
        self._place += len(piece)
        return len(piece)
