"""A job that is cut into parts, which this process solves, or which a service spreads over its workers.

A service does not hold the job while they run. It keeps a journal of what the job has found so far, and starts the
job again when they are done. The job then reads the journal in place of doing that work, up to where it had stopped.
"""

import io
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from importlib import import_module
from typing import Any, NamedTuple, Protocol, TypeVar

from pydantic import BaseModel

from proxflow.common.run import Run
from proxflow.errors import RequestError, SolveError

Found = TypeVar("Found", covariant=True)
Value = TypeVar("Value")
_NUMPY = ("dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar")


class Part(Protocol[Found]):
    """A piece of a job. It is plain data, as is what it finds, and that depends only on it and on the request."""

    def solve(self, job: Any, run: Run) -> Found: ...


class Entry(NamedTuple):
    """One record of the journal: what some work found, and how long it took."""

    found: Any
    seconds: float


class Failure(NamedTuple):
    """An error that a job may go on from, as an entry."""

    code: str
    detail: str

    @classmethod
    def of(cls, error: RequestError | SolveError) -> "Failure":
        return cls(error.code, error.detail)

    def error(self) -> SolveError:
        return SolveError(self.detail, self.code)


class Waiting(BaseException):
    """The job cannot go on until these parts are solved. It is no error, so nothing on the way may catch it."""

    def __init__(self, journal: bytes, parts: list[bytes], progress: tuple[float, float]) -> None:
        self.journal = journal
        self.parts = parts
        self.progress = progress
        """The job's, before and after them."""


class Parts:
    """Solves a job's parts here, or else hands them over and reads their results from the journal."""

    def __init__(self, job: Any, run: Run, journal: list[Entry] | None = None) -> None:
        """Given a `journal`, even an empty one, others are to solve the parts."""
        self._job = job
        self._run = run
        self._journal = journal
        self._read = 0
        self.count = 0
        self.seconds = 0.0
        """The time of all that is in the journal, wherever it was spent."""

    def once(self, work: Callable[[], Value]) -> Value:
        """Journals work of the job's own that is slow, or reads the clock. It must draw on nothing that goes on."""
        if self._journal is None or self._read == len(self._journal):
            entry = timed(work)
            self.seconds += entry.seconds
            if self._journal is not None:
                self._journal.append(entry)
                self._read += 1
            found: Value = entry.found
            return found
        found = self._replayed(1)[0]
        return found

    def solve(self, parts: Sequence[Part[Value]], share: float) -> list[Value]:
        """Returns what each part finds. They cover this share of the progress that is left."""
        self.count += len(parts)
        with self._run.part(share):
            if self._journal is None or len(parts) < 2:  # A lone part would only wait in a queue.
                return [self._here(part, 1 / (len(parts) - index)) for index, part in enumerate(parts)]
            if self._read == len(self._journal):
                raise Waiting(packed(self._journal), [*map(packed, parts)], self._run.span)
            return self._replayed(len(parts))

    def _here(self, part: Part[Value], share: float) -> Value:
        with self._run.part(share):
            return self.once(lambda: part.solve(self._job, self._run))

    def _replayed(self, count: int) -> list[Any]:
        assert self._journal
        entries = self._journal[self._read : self._read + count]
        self._read = self._read + count
        self.seconds += (seconds := sum(entry.seconds for entry in entries))
        self._run.count_earlier(seconds)
        return [entry.found for entry in entries]


def timed(work: Callable[[], Any]) -> Entry:
    began = time.perf_counter()
    return Entry(work(), time.perf_counter() - began)


def packed(value: Any) -> bytes:
    return pickle.dumps(value, 5)


def unpacked(data: bytes) -> Any:
    return _PlainData(io.BytesIO(data)).load()


class _PlainData(pickle.Unpickler):
    """An unpickler of arrays and our own records only, so that bytes from a store can name no code to run."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and name in _NUMPY:
            return super().find_class(module, name)
        if package in ("proxflow", "api_schemas") and not module.endswith("__main__"):
            kind = getattr(import_module(module), name, None)
            is_ours = isinstance(kind, type) and kind.__module__ == module
            if isinstance(kind, type) and is_ours and (is_dataclass(kind) or issubclass(kind, tuple | str | BaseModel)):
                return kind
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data.")
