"""One method for each thing that can be done with a job, and `propagate` for the whole round trip."""

import math
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote

import numpy as np
import orjson
from numpy.typing import ArrayLike

from api_schemas.job import Job, JobPage, JobStatus
from api_schemas.queries import DensityQuery
from api_schemas.request import Request
from proxflow.client.connection import Connection
from proxflow.client.wire import decode, encode, error_of, problem_of
from proxflow.common.arrays import Array
from proxflow.errors import JobNotFinishedError, JobNotFoundError, LimitError, ProxflowError, RequestError
from proxflow.laws.marginals import Marginal
from proxflow.requests.reading import RequestLike
from proxflow.result import Result

DEFAULT_URL = "http://127.0.0.1:8000"
_HOLD_SECONDS = 25.0
"""Shorter than the time for which gateways commonly let a reply stay silent."""
_PROGRESS_SECONDS = 0.2
_PAGE_SIZE = 100
_PASSING_TTL = 300.0
"""How long the service keeps a job of `propagate`. At the usual day, a filter would fill its store."""
_LARGE_BYTES = 2**17
"""Points of this size are deleted once fetched. For fewer, the extra call would cost more than it frees."""

Progress = Callable[[float], object]


@dataclass(frozen=True, eq=False)
class Density:
    """The joint density at the points that were asked for."""

    time: float
    log_density: Array


class Client:
    """A proxflow service. Threads may share one client.

    `url` and `api_key` default to PROXFLOW_URL and PROXFLOW_API_KEY. A call that gets no reply, or is asked
    to come back later, is repeated for up to `retry_seconds`, and never makes a second job. A `job` argument
    is a `Job` or its id. A `timeout` is in seconds, and None waits for as long as the job takes.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, *, retry_seconds: float = 60) -> None:
        url = url or os.environ.get("PROXFLOW_URL") or DEFAULT_URL
        api_key = os.environ.get("PROXFLOW_API_KEY") if api_key is None else api_key
        self._connection = Connection(url, api_key, retry_seconds)
        self._passing_ttl: float | None = _PASSING_TTL

    def __repr__(self) -> str:
        return f"Client({self._connection.url!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def propagate(
        self, request: RequestLike, *, progress: Progress | None = None, timeout: float | None = None
    ) -> Result:
        """Solves a request on the service, with the result and the errors of `proxflow.propagate`.

        A timeout, Ctrl-C or an exception from `progress` cancels the job. The service soon forgets the job:
        use `submit` for one that is to be kept.
        """
        body, key, deadline = encode(Request, request), uuid.uuid4().hex, _deadline(timeout)
        job = None
        try:
            job = self._submit_passing(body, key, deadline)
            result = self._result(job, deadline, progress)
        except BaseException as error:
            if job is not None or not isinstance(error, Exception):
                self._abandon(job, body, key, error)
            raise
        if result.points.nbytes > _LARGE_BYTES:
            with suppress(ProxflowError):
                self._connection.send("DELETE", _path(job), deadline=0)
        return result

    def submit(self, request: RequestLike, *, ttl: float | None = None, idempotency_key: str | None = None) -> Job:
        """Queues a request. `ttl` keeps its result for fewer seconds than the service would.

        With an `idempotency_key` of your own, even a restarted program gets the same job again.
        """
        key = uuid.uuid4().hex if idempotency_key is None else idempotency_key
        if not (key and key.isascii() and key.isprintable() and key == key.strip()):
            raise RequestError("An idempotency key is printable ASCII, with no space at either end.")
        return self._submit(encode(Request, request), key, ttl, math.inf)

    def status(self, job: Job | str) -> Job:
        """The job as it stands now."""
        return self._status(job, math.inf)

    def wait(self, job: Job | str, *, progress: Progress | None = None, timeout: float | None = None) -> Job:
        """The job once it has ended, in whichever way. After a timeout it goes on running."""
        deadline, began = _deadline(timeout), time.monotonic()
        while True:
            # `Prefer: wait` would bring the whole result along as JSON, so this polls, ever less often.
            current, now = self._status(job, deadline), time.monotonic()
            if progress is not None:
                progress(current.progress)
            if current.ended:
                return current
            if now >= deadline:
                raise _timed_out(current)
            time.sleep(min(0.005 + (now - began) / 10, _PROGRESS_SECONDS, deadline - now))

    def result(self, job: Job | str, *, progress: Progress | None = None, timeout: float | None = None) -> Result:
        """Waits for the job, then returns its result or raises its error. A timeout leaves it running."""
        return self._result(job, _deadline(timeout), progress)

    def cancel(self, job: Job | str) -> Job:
        """Stops a queued or running job. One that has ended stays as it is."""
        return decode(self._connection.send("POST", _path(job, "/cancel")), Job.model_validate_json)

    def delete(self, job: Job | str) -> None:
        """Removes a job that has ended, with its result."""
        reply = self._connection.send("DELETE", _path(job))
        error = None if reply.is_success else error_of(reply)
        # A try whose reply was lost may have done the deleting.
        if error is not None and not (isinstance(error, JobNotFoundError) and reply.extensions["retried"]):
            raise error

    def list(self, status: JobStatus | None = None) -> Iterator[Job]:
        """This key's jobs, newest first. Pages are fetched as they are needed."""
        token = None
        while True:
            query = _given(status=status, page_size=_PAGE_SIZE, page_token=token)
            page = decode(self._connection.send("GET", "/v1/jobs", params=query), JobPage.model_validate_json)
            yield from page.jobs
            if (token := page.next_page_token) is None:
                return

    def density(self, job: Job | str, points: ArrayLike, time: float | None = None) -> Density:
        """A succeeded job's log density at n×d points, at one of its output times: by default the last."""
        body = encode(DensityQuery, _given(points=points, time=time))
        return decode(self._connection.send("POST", _path(job, "/density"), content=body), _read_density)

    def marginal(self, job: Job | str, state: str, time: float | None = None) -> Marginal:
        """The density and distribution function of one state of a succeeded job, on a grid."""
        query = _given(state=state, time=time)
        return decode(self._connection.send("GET", _path(job, "/marginal"), params=query), _read_marginal)

    def _submit(self, body: bytes, key: str, ttl: float | None, deadline: float) -> Job:
        parts: dict[str, Any] = {
            "content": body,
            "params": _given(ttl=ttl),
            "headers": {"Idempotency-Key": key},
        }
        reply = self._connection.send("POST", "/v1/jobs", deadline=deadline, **parts)
        return decode(reply, Job.model_validate_json)

    def _submit_passing(self, body: bytes, key: str, deadline: float) -> Job:
        try:
            return self._submit(body, key, self._passing_ttl, deadline)
        except LimitError as error:
            if [field.pointer for field in error.errors] != ["/ttl"]:
                raise
        self._passing_ttl = None  # This service keeps results for less time anyway.
        return self._submit(body, key, None, deadline)

    def _status(self, job: Job | str, deadline: float) -> Job:
        return decode(self._connection.send("GET", _path(job), deadline=deadline), Job.model_validate_json)

    def _result(self, job: Job | str, deadline: float, progress: Progress | None) -> Result:
        path, longest = (
            _path(job, "/result?format=npz"),
            _HOLD_SECONDS if progress is None else _PROGRESS_SECONDS,
        )
        while True:
            began = time.monotonic()
            reply = self._connection.send("GET", path, deadline=deadline, hold=min(longest, deadline - began))
            problem = None if reply.is_success else problem_of(reply)
            if problem is None or problem.job is None or problem.job.ended:
                break
            if progress is not None:
                progress(problem.job.progress)
            if time.monotonic() >= deadline:
                raise _timed_out(problem.job)
            # A service answers at once while it is stopping, or behind a gateway that drops `Prefer`.
            time.sleep(max(began + _PROGRESS_SECONDS / 2 - time.monotonic(), 0))
        result = decode(reply, Result.from_npz)
        if progress is not None:
            progress(1.0)
        return result

    def _abandon(self, job: Job | None, body: bytes, key: str, cause: BaseException) -> None:
        """One try at cancelling, whose outcome is noted on the exception that is on its way up."""
        try:
            # An interrupted submission may have made a job. Repeating it is the way to learn its id.
            job = job or self._submit_passing(body, key, 0)
            reply = self._connection.send("POST", _path(job, "/cancel"), deadline=0)
            if decode(reply, Job.model_validate_json).status == "canceled":
                cause.add_note(f"Job {job.id} is canceled.")
        except (JobNotFoundError, RequestError):
            pass
        except ProxflowError:
            cause.add_note(f"{f'Job {job.id}' if job else 'The job'} could not be canceled, and may still run.")


def _path(job: Job | str, rest: str = "") -> str:
    id = job.id if isinstance(job, Job) else job
    if not isinstance(id, str) or not id.strip(".") or "/" in id:
        raise RequestError("A job is given as the `Job` that `submit` returned, or as its id.")
    return f"/v1/jobs/{quote(id, safe='')}{rest}"


def _given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _deadline(timeout: float | None) -> float:
    if timeout is not None and not timeout >= 0:
        raise RequestError(f"A timeout is a number of seconds from 0 up, or None, and not {timeout!r}.")
    return math.inf if timeout is None else time.monotonic() + timeout


def _timed_out(job: Job) -> JobNotFinishedError:
    return JobNotFinishedError(f"The timeout passed with job {job.id} still {job.status}, at {job.progress:.0%}.")


def _read_density(content: bytes) -> Density:
    body = orjson.loads(content)
    return Density(body["time"], np.array(body["log_density"], float))


def _read_marginal(content: bytes) -> Marginal:
    body = orjson.loads(content)
    return Marginal(*(np.array(body[name], float) for name in ("grid", "pdf", "cdf")))
