"""Attempts at jobs, one after another: claim each, solve it under watch, and record the outcome."""

import logging
import os
import time
from itertools import count

from redis import OutOfMemoryError, RedisError, ResponseError

from proxflow.errors import ProxflowError
from worker.logs import on_behalf_of
from worker.settings import WorkerSettings
from worker.stop_flag import StopFlag
from worker.store.leases import Claim, LeaseStore, Round, Success
from worker.store.scripts import SIZE_REMEDY
from worker.watch import Dropped, Stopping, Watch, out_of_memory
from worker.work import RETRY_SECONDS, Found, Made, Solved, Work

MOST_REFUSALS = 3
"""A result that fails to be stored this often in a row, while Redis takes other writes, never will be."""
PARTING_SECONDS = 3
"""How long a stopping worker tries to reach Redis. After that the lease lapses, as in a crash."""
STREAK_SECONDS = 10
"""How long one task goes on starting jobs. Celery's limit on the task's time leaves room for this."""

log = logging.getLogger(__name__)


Outcome = Made | Exception


def attempt_jobs(store: LeaseStore, settings: WorkerSettings, stop: StopFlag) -> None:
    """Goes on to the next job while any wait, since a Celery message costs about as much as a small job."""
    deadline = time.monotonic() + STREAK_SECONDS
    claim = _claim(store, stop)
    while claim is not None:
        attempt = Attempt(store, claim, settings, stop, deadline)
        with on_behalf_of(claim.caller):
            attempt.run()
        claim = attempt.following or (_claim(store, stop) if attempt.may_go_on() or store.in_doubt else None)


def _claim(store: LeaseStore, stop: StopFlag) -> Claim | None:
    """Tries for a while, since giving up on a claim that went through would cost its job an attempt."""
    deadline = time.monotonic() + STREAK_SECONDS
    while not stop.raised:
        try:
            return store.claim()
        except RedisError as error:
            if time.monotonic() > deadline:
                log.warning("could not claim a job, which stays queued: %s", error)
                break
        time.sleep(RETRY_SECONDS)
    return None


class Attempt:
    """Until the `deadline`, its success also claims the job that is `following`."""

    def __init__(
        self, store: LeaseStore, claim: Claim, settings: WorkerSettings, stop: StopFlag, deadline: float
    ) -> None:
        self._store = store
        self._claim = claim
        self._settings = settings
        self._stop = stop
        self._began = time.monotonic()
        self._deadline = deadline
        self._seconds = 0.0
        self.following: Claim | None = None

    def run(self) -> None:
        verb = "resumed" if self._claim.share.solved else "started"
        log.info("job=%s %s attempt=%d", self._claim.id, verb, self._claim.attempt)
        with Watch(self._store, self._claim, self._settings, self._stop, self._abandon) as watch:
            outcome = self._solve(watch)
            watch.solver_returned()
            self._seconds = watch.seconds
            self._record(outcome)

    def may_go_on(self) -> bool:
        return self._claim.standing.demand.queued > 0 and self._has_time()

    def _has_time(self) -> bool:
        return not self._stop.raised and time.monotonic() < self._deadline

    def _solve(self, watch: Watch) -> Outcome:
        try:
            return Work(self._store, self._claim, self._settings, watch).do()
        except (ProxflowError, Dropped, Stopping) as reason:
            # Its traceback would keep the solver's arrays alive.
            return reason.with_traceback(None)
        except MemoryError:
            return out_of_memory("needed more memory than its worker could get")
        except Exception:
            log.exception("job=%s crashed", self._claim.id)
            detail = "The solver met an unexpected error. The worker's log has it under this job's id."
            return ProxflowError(detail, "internal_error")

    def _record(self, outcome: Outcome) -> None:
        """Keeps trying through an outage, since the work is done and the lease is still ours."""
        first_try = time.monotonic()
        refusals = 0
        for failures in count():
            try:
                written = self._write(outcome)
                break
            except RedisError as error:
                if not failures:
                    log.warning("job=%s cannot be stored yet: %s", self._claim.id, error)
                waited = time.monotonic() - first_try
                full = isinstance(error, OutOfMemoryError)
                refusals = refusals + 1 if isinstance(outcome, Made) and not full and self._store_works() else 0
                if full and self._stop.raised:
                    outcome = Stopping()
                elif full and waited > self._settings.lease_seconds:
                    detail = "Redis had no room for the result. Delete jobs that you have read, and resubmit."
                    outcome = ProxflowError(detail, "store_full")
                elif isinstance(outcome, Made) and refusals >= MOST_REFUSALS:
                    outcome = _refused(outcome, error)
                elif self._stop.raised and waited > PARTING_SECONDS:
                    log.warning("job=%s left to its lease: %s", self._claim.id, error)
                    return
                time.sleep(RETRY_SECONDS)
        log.info("job=%s %s seconds=%.3f", self._claim.id, written or "dropped", time.monotonic() - self._began)

    def _store_works(self) -> bool:
        """A refusal can look like an outage, as when Redis drops the connection. In an outage this fails too."""
        try:
            self._store.renew(self._claim, 0.0, self._seconds)
        except RedisError:
            return False
        return True

    def _write(self, outcome: Outcome) -> str | None:
        """What was written, for the log. Nothing is, once the job is no longer this attempt's."""
        store = self._store
        claim = self._claim
        if isinstance(outcome, Solved):
            return self._note("succeeded", store.succeed(claim, *outcome, go_on=self.may_go_on()))
        if isinstance(outcome, Found):
            return self._note("solved", store.solve_part(claim, outcome.data, self._seconds, self.may_go_on()))
        if isinstance(outcome, Round):
            success = store.divide(claim, outcome, self._seconds, self._has_time())
            return self._note(f"waits parts={len(outcome.sizes) - 1}", success)
        if isinstance(outcome, ProxflowError):
            return f"failed code={outcome.code}" if store.fail(claim, outcome) else None
        if isinstance(outcome, Stopping):
            return "handed back" if store.hand_back(claim) else None
        return None

    def _note(self, written: str, success: Success | None) -> str | None:
        self.following = success.following if success else None
        return written if success else None

    def _abandon(self, reason: Exception) -> None:
        """Only the end of its process stops a compiled kernel. Celery then starts another process."""
        log.error("job=%s does not stop, so its process ends", self._claim.id)
        self._record(reason)
        os._exit(1)


def _refused(made: Made, error: RedisError) -> ProxflowError:
    # The text of a broken connection would tell a client the server's address.
    cause = str(error).rstrip(".") if isinstance(error, ResponseError) else "it drops the connection"
    detail = f"Redis works, but refuses this result of {len(made.data):,} bytes: {cause}. {SIZE_REMEDY}"
    return ProxflowError(detail, "store_refused")
