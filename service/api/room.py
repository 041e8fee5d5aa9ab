"""Bounds on what requests hold in memory together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from proxflow.errors import ProxflowError

_SMALL_SHARE = 1 / 256
"""Of the largest size. It takes 256 things under it at once to use as much memory as one of the largest."""


class Room:
    """Space for `count` things of the `largest` size, or for more that are smaller.

    What is small never waits and is not counted, so that large requests cannot hold up the usual ones.
    """

    def __init__(self, what: str, largest: int, count: int, patience: float) -> None:
        self.small = largest * _SMALL_SHARE
        self._what = what
        self._largest = largest
        self._free = largest * count
        self._patience = patience
        self._freed = asyncio.Event()

    @asynccontextmanager
    async def taken(self, size: int) -> AsyncIterator[None]:
        size = min(size, self._largest) if size > self.small else 0
        if size > self._free:
            await self._await(size)
        self._free -= size
        try:
            yield
        finally:
            self._free += size
            self._freed.set()

    async def _await(self, size: int) -> None:
        try:
            async with asyncio.timeout(self._patience):
                while size > self._free:
                    self._freed.clear()
                    await self._freed.wait()
        except TimeoutError:
            raise ProxflowError(
                f"The service is busy with other large {self._what}. Try again.", "service_busy"
            ) from None
