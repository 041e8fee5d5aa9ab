"""What a worker does with a claim: solve a part, or take a job to its result or to its next round of parts."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import orjson
from redis import RedisError

from proxflow.common.parts import Waiting
from proxflow.common.run import Run
from proxflow.errors import LimitError, ProxflowError
from proxflow.result import Result
from proxflow.solve import propagate, resume, solve_part
from worker.continuation import continued, read_job_law
from worker.settings import WorkerSettings
from worker.store.leases import Claim, LeaseStore, Round
from worker.store.scripts import ENCLOSED_BYTES
from worker.watch import Dropped, Watch

RETRY_SECONDS = 0.25


class Solved(NamedTuple):
    """A whole job's result, ready to be stored."""

    data: bytes
    """The result, as NPZ."""
    json: bytes
    """Empty unless the result is small and its submitter waits for it."""


class Found(NamedTuple):
    """By a part."""

    data: bytes


Made = Solved | Found | Round
Reply = TypeVar("Reply")


class Work:
    """Does the work of one claim, and reports its progress to the watch."""

    def __init__(self, store: LeaseStore, claim: Claim, settings: WorkerSettings, watch: Watch) -> None:
        self._store = store
        self._claim = claim
        self._settings = settings
        self._watch = watch

    def do(self) -> Made:
        self._watch.progress(0)
        request = self._read_request()
        if self._claim.parent:
            part = self._read_round()[0]
            watch = self._watch
            return Found(solve_part(request, part, self._settings, self._run(), lambda: watch.seconds))
        try:
            return self._pack(self._solve(request))
        except Waiting as waiting:
            pieces = [waiting.journal, *waiting.parts]
            return Round(b"".join(pieces), [*map(len, pieces)], waiting.progress)

    def _solve(self, request: dict[str, Any]) -> Result:
        limits = self._settings
        watch = self._watch
        if self._claim.uncut or request.get("seed") is None:  # With no seed, each worker would draw its own.
            seconds = limits.max_job_seconds
            return propagate(request, progress=watch.progress, threads=watch.threads, limits=limits, seconds=seconds)
        return resume(request, *self._read_round(), limits, self._run())

    def _run(self) -> Run:
        return Run(self._watch.progress, self._watch.threads, self._settings.max_job_seconds)

    def _read_round(self) -> tuple[bytes, list[bytes]]:
        """A part, or else the job's journal and what its parts found."""
        share = self._through_outages(lambda: self._store.share(self._claim))
        solved = self._through_outages(lambda: self._store.solved(self._claim))
        if len(share) < self._claim.share.size or not all(solved):
            raise Dropped
        return share, solved

    def _read_request(self) -> dict[str, Any]:
        """With the law of a job that it waited for copied in. That is stored, so the request stands alone from now."""
        document: dict[str, Any] = orjson.loads(self._claim.request)
        if not self._claim.needs:
            return document
        law = read_job_law(document)
        if not (npz := self._through_outages(lambda: self._store.result(law.id))):
            raise ProxflowError(f"It waited for job {law.id}, whose result is gone.", "dependency_failed")
        document, _ = continued(document, law, Result.from_npz(npz), self._settings)
        self._through_outages(lambda: self._store.rewrite(self._claim, orjson.dumps(document)))
        return document

    def _pack(self, result: Result) -> Solved:
        npz = result.to_npz()
        limit = self._settings.max_result_bytes
        if len(npz) > limit:
            raise LimitError(
                f"The result takes {len(npz):,} bytes, and the limit is {limit:,}. "
                "Ask for fewer particles or output times."
            )
        return Solved(npz, result.to_json() if self._claim.awaited and len(npz) <= ENCLOSED_BYTES else b"")

    def _through_outages(self, call: Callable[[], Reply]) -> Reply:
        """Tries until Redis answers, or the watch interrupts."""
        while True:
            with suppress(RedisError):
                return call()
            self._watch.progress(0)
            time.sleep(RETRY_SECONDS)
