"""The kernels' cache on disk. Numba's own passes over a folder that it cannot write to, however well filled."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, config

_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py"))))).digest()
"""Numba watches only a kernel's own file, and would miss a change to one that it calls."""


class KernelCache(caching.NullCache):
    """Reads from Numba's usual folders in turn, as far as the first that is writable, and saves to that one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._caches():
            with suppress(OSError):
                if (found := cache.load_overload(signature, context)) is not None:
                    return found
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # With no folder to write to, the kernel still runs, and compiles in each process.
        with suppress(OSError):
            self._caches()[-1].save_overload(signature, compiled)

    def _caches(self) -> list[Any]:
        kinds = [caching.UserProvidedCacheLocator] if config.CACHE_DIR else []
        caches = []
        for kind in (*kinds, caching.InTreeCacheLocator, caching.UserWideCacheLocator):
            caches.append(_cache_class(kind)(self._function))
            if kind.from_function(self._function, self._function.__code__.co_filename):
                break
        return caches


def _cache_class(kind: Any) -> Any:
    """Numba's cache, held to one kind of folder whether or not that is writable."""

    class Locator(kind):
        @classmethod
        def from_function(cls, function: Callable[..., Any], file: str) -> Any:
            return cls(function, file)

        def get_source_stamp(self) -> bytes:
            return _SOURCES

    class Storage(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Cache(caching.FunctionCache):
        _impl_class = Storage

    return Cache
