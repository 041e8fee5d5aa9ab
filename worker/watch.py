"""The thread that watches over a running job: its lease, its limits and its share of the cores."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextvars import copy_context
from typing import Self

import psutil
from redis import RedisError

from proxflow.errors import ProxflowError
from worker.cores import thread_share
from worker.settings import WorkerSettings
from worker.stop_flag import StopFlag
from worker.store.leases import Claim, LeaseStore

TICK_SECONDS = 0.25
STUCK_SECONDS = 10
"""How long the solver may ignore an interruption before its process is given up."""

log = logging.getLogger(__name__)


class Dropped(Exception):
    """The job is no longer this attempt's: it was canceled, or given to another worker."""


class Stopping(Exception):
    """The worker is shutting down, so the job goes back to the queue."""


class Watch:
    """Gives the solver its `progress` and `threads` callbacks, and interrupts it through the first."""

    def __init__(
        self,
        store: LeaseStore,
        claim: Claim,
        settings: WorkerSettings,
        stop: StopFlag,
        on_stuck: Callable[[Exception], None],
    ) -> None:
        self._store = store
        self._claim = claim
        self._settings = settings
        self._stop = stop
        self._on_stuck = on_stuck
        self._fraction = 0.0
        self._standing = claim.standing
        self._began = time.monotonic()
        self._returned = math.inf
        # A job of many short parts may never meet a tick.
        self._interruption: Exception | None = self._out_of_time() if claim.standing.seconds else None
        self._done = threading.Event()
        self._process = psutil.Process()
        self._memory_before = self._process.memory_info().rss

    def __enter__(self) -> Self:
        threading.Thread(target=copy_context().run, args=(self._run,), name="watch", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()

    def progress(self, fraction: float) -> None:
        self._fraction = min(max(self._fraction, fraction), 1.0)
        if self._stop.raised:
            raise Stopping
        if self._interruption is not None:
            raise self._interruption

    def threads(self) -> int:
        return thread_share(self._settings.threads, self._settings.workers, *self._standing.demand)

    @property
    def seconds(self) -> float:
        """That the solver has run for. A part's count by its share of the threads, all of which a lone job had."""
        share = self.threads() / self._settings.threads if self._claim.parent else 1
        return (min(time.monotonic(), self._returned) - self._began) * share

    def solver_returned(self) -> None:
        """From here on only the lease is kept, while the outcome is stored."""
        self._returned = time.monotonic()

    def _run(self) -> None:
        interrupted_at = None
        while not self._done.wait(TICK_SECONDS):
            still_ours = self._renew()
            self._interruption = self._interruption or (self._reason_to_stop() if still_ours else Dropped())
            if self._interruption is not None and self._returned == math.inf:
                interrupted_at = interrupted_at or time.monotonic()
                if time.monotonic() - interrupted_at > STUCK_SECONDS:
                    return self._on_stuck(self._interruption)

    def _renew(self) -> bool:
        try:
            standing = self._store.renew(self._claim, self._fraction, self.seconds)
        except RedisError as error:
            # Work goes on through an outage. The sweep gives a live worker time to renew afterwards.
            log.debug("job=%s heartbeat failed: %s", self._claim.id, error)
            return True
        self._standing = standing or self._standing
        return standing is not None

    def _reason_to_stop(self) -> Exception | None:
        if self._stop.raised:
            return Stopping()
        used = self._process.memory_info().rss - self._memory_before
        if used > self._settings.max_memory_bytes:
            return out_of_memory(f"took {used:,} bytes, and the limit is {self._settings.max_memory_bytes:,}")
        return self._out_of_time()

    def _out_of_time(self) -> ProxflowError | None:
        _, progress, elsewhere = self._standing
        if self.seconds + elsewhere <= (limit := self._settings.max_job_seconds):
            return None
        return ProxflowError(
            f"The job was {progress:.0%} done at its limit, {limit:g} s{' for all its parts' if elsewhere else ''}. "
            "Use a smaller ensemble, a larger step or an earlier last time.",
            "time_limit",
        )


def out_of_memory(what_happened: str) -> ProxflowError:
    return ProxflowError(
        f"The job {what_happened}. Use a smaller ensemble, fewer particles or fewer times.", "memory_limit"
    )
