"""The kernels' cache on disk: one file for each, which is either whole and made from these sources, or a miss."""

import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, config, serialize
from numba.core.registry import cpu_target

from proxflow.kernels.calls import callees_of

if sys.platform != "win32":
    import fcntl


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_STAMP = _digest(*map(Path.read_bytes, _SOURCES), numba.__version__, llvmlite.__version__)
"""A digest of all the sources, since a kernel holds the code of those that it calls."""
_CHECK_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT = 30
_POLL = 0.05
"""The wait for another process's lock, in seconds. It has a limit, since that process may have been suspended."""


class KernelCache(caching.NullCache):
    """Reads from Numba's usual folders in turn, as far as the first that is writable, and saves to that one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = function.__code__.co_filename
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders():
            if data := _read(folder / self._file(_digest(str(signature)))):
                context.refresh()
                parts, callees = pickle.loads(data)
                compiled = compiler.CompileResult._rebuild(context, *parts)
                callees_of(compiled.library).update(callees)
                return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        data = serialize.dumps((compiled._reduce(), callees_of(compiled.library)))
        folder = self._folders()[-1]
        # With no folder to write to, the kernel still runs, and compiles in each process.
        with suppress(OSError):
            for old in folder.glob(f"{self._name}.*"):
                if _STAMP not in old.name:
                    old.unlink(missing_ok=True)
            _write(folder / self._file(_digest(str(signature))), data)

    def is_filled(self) -> bool:
        """Whether the kernel is on disk for this processor, with any types."""
        return any(path for folder in self._folders() for path in folder.glob(self._file("*")))

    def is_writable(self) -> bool:
        return _is_writable(self._folders()[-1])

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Processes of one installation take turns at a kernel, so that one compiles it and the others load it."""
        if sys.platform == "win32" or self.is_filled() or not self.is_writable():
            yield
            return
        with Path(self._source).open("rb") as file:
            deadline = time.monotonic() + _LONGEST_WAIT
            while _is_locked(file, fcntl.LOCK_EX) and time.monotonic() < deadline:
                time.sleep(_POLL)
            try:
                yield
            finally:
                _is_locked(file, fcntl.LOCK_UN)  # Closing would not do it, after a fork.

    def _file(self, types: str) -> str:
        processor = _digest(cpu_target.target_context.codegen().magic_tuple())
        return f"{self._name}.{_STAMP}.{processor}.{types}.kernel"

    def _folders(self) -> list[Path]:
        kinds = [caching.UserProvidedCacheLocator] if config.CACHE_DIR else []
        folders = []
        for kind in (*kinds, caching.InTreeCacheLocator, caching.UserWideCacheLocator):
            folders.append(Path(kind(self._function, self._source).get_cache_path()))
            if _is_writable(folders[-1]):
                break
        return folders


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def _is_locked(file: Any, change: int) -> bool:
    """Whether another's lock stands in the way. A file system with no locks only costs a second compilation."""
    try:
        fcntl.flock(file, change | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    check = content[:_CHECK_BYTES]
    data = content[_CHECK_BYTES:]
    return data if check == hashlib.sha256(data).digest() else None


def _write(path: Path, data: bytes) -> None:
    draft = path.with_suffix(f".{os.getpid()}")
    try:
        draft.write_bytes(hashlib.sha256(data).digest() + data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
