"""What one call of the solver keeps beside the mathematics: threads, progress and clocks."""

import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")
Progress = Callable[[float], object]
Threads = int | Callable[[], int]
_HALFWAY_REPORTS = 400
"""About as many as a density makes in a few seconds."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class TooCostlyError(Exception):
    """The paths have taken more work than `Run.within` allowed them."""


class _SerialBlas:
    """Holds BLAS to one thread while any run is active, since its sums depend on its thread count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own, which must be loaded to be found.

    return ThreadpoolController()


_SERIAL_BLAS = _SerialBlas()


class Run:
    """The threads, progress reports, clocks and work budget of one call."""

    def __init__(
        self, progress: Progress | None = None, threads: Threads | None = None, seconds: float = np.inf
    ) -> None:
        """Work that can stop early with an answer keeps within so many `seconds`."""
        self._allowed = seconds
        self._part = (0.0, 1.0)
        self._most_work = np.inf
        self.work = 0.0
        """The work so far, in instructions times paths. Unlike the clock, it is the same on every machine."""
        self._progress = progress
        self._threads = threads or available_cores()
        self._pool = ThreadPoolExecutor(256, "proxflow")
        self._helpers: list[Future[None]] = []
        self._fraction = 0.0
        self._clocks = ["setup"]
        self._stop: Exception | None = None
        self._creep: Iterator[float] = iter(())
        self._started = self._marked = time.perf_counter()
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def active(self) -> Iterator["Run"]:
        # Overflow is found by looking at the results, where it can be given a cause.
        with _SERIAL_BLAS, self._pool, np.errstate(all="ignore"):
            yield self

    def map(self, work: Callable[[Item], Value], items: Sequence[Item], parallel: bool = True) -> list[Value]:
        """`work` on each item, in parallel. Callers cut items without regard to the thread count."""
        return self._begin(work, items, len(items) - 1 if parallel else 0)()

    def begin(self, work: Callable[[Item], Value], items: Sequence[Item]) -> Callable[[], list[Value]]:
        """The same, while the caller does something else. It then calls what is returned, and helps to finish."""
        return self._begin(work, items, len(items))

    def _begin(self, work: Callable[[Item], Value], items: Sequence[Item], most: int) -> Callable[[], list[Value]]:
        results: list[Any] = [None] * len(items)
        waiting = iter(range(len(items)))

        def take(between: Callable[[], None]) -> None:
            try:
                with np.errstate(all="ignore"):
                    for index in waiting:
                        results[index] = work(items[index])
                        between()
            finally:
                for _ in waiting:  # After an error, the other threads find nothing left to do.
                    pass

        def finish() -> list[Value]:
            take(self.report)
            for helper in helpers:
                helper.result()
            return results

        helpers = [
            self._pool.submit(take, lambda: None) for _ in range(min(most, self.idle_threads()) if most > 0 else 0)
        ]
        self._helpers += helpers
        return finish

    def idle_threads(self) -> int:
        """The number of threads that are free, besides the caller's."""
        self._helpers = [helper for helper in self._helpers if not helper.done()]
        return (self._threads() if callable(self._threads) else self._threads) - 1 - len(self._helpers)

    def report(self, fraction: float = 0.0) -> None:
        """Tells the caller of progress, which is also its chance to stop the run by raising."""
        self._fraction = max(self._fraction, self._part[0] + self._part[1] * fraction, next(self._creep, 0.0))
        if self._stop is not None:  # Optional work may have taken it for a failure of its own.
            raise self._stop
        try:
            if self._progress is not None:
                self._progress(self._fraction)
        except Exception as error:
            self._stop = error
            raise

    def towards(self, fraction: float, share: float = 1.0) -> Callable[[float], None]:
        """Reports the progress of a part of the work, which covers a share of the way from here to `fraction`."""
        start = (self._fraction - self._part[0]) / (self._part[1] or 1)
        return lambda done: self.report(start + (fraction - start) * share * done)

    @contextmanager
    def part(self, share: float) -> Iterator[None]:
        """The work inside reports as if it were the whole, and covers this share of the way that is left."""
        outer = self._part
        self._part = self._fraction, share * (sum(outer) - self._fraction)
        try:
            yield
            self.report(1.0)
        finally:
            self._part = outer

    @contextmanager
    def creeping(self, share: float) -> Iterator[None]:
        """For work of unknown length: each report inside moves on a little, within this share of the way left."""
        start = self._fraction
        way = share * (sum(self._part) - self._fraction)
        # Unlike a generator, a map may be read by two threads at once.
        self._creep = map(lambda done: start + way * done / (done + _HALFWAY_REPORTS), count())  # noqa: C417
        try:
            yield
        finally:
            self._creep = iter(())

    @property
    def span(self) -> tuple[float, float]:
        """The progress at the start and at the end of the current part."""
        return self._part[0], self._part[0] + self._part[1]

    def count_earlier(self, seconds: float) -> None:
        """Adds time that other processes have spent on the job."""
        self._started -= seconds
        self.seconds["paths"] += seconds

    @property
    def allowed(self) -> float:
        """The time that the run may take, in seconds."""
        return self._allowed

    @property
    def spare_work(self) -> float:
        return self._most_work - self.work

    def spend(self, work: float) -> None:
        self.work += work
        if self.work > self._most_work:
            raise TooCostlyError

    @contextmanager
    def within(self, work: float) -> Iterator[None]:
        self._most_work = self.work + work
        try:
            yield
        finally:
            self._most_work = np.inf

    def has_used(self, share: float) -> bool:
        """Whether it has used this share of its time."""
        return time.perf_counter() - self._started > share * self._allowed

    @contextmanager
    def clock(self, name: str) -> Iterator[None]:
        """Counts the time inside under `name`, less that of any clock within."""
        self._mark()
        self._clocks.append(name)
        try:
            yield
        finally:
            self._mark()
            self._clocks.pop()

    def elapsed(self) -> float:
        self._mark()
        return self._marked - self._started

    def _mark(self) -> None:
        now = time.perf_counter()
        self.seconds[self._clocks[-1]] += now - self._marked
        self._marked = now
