"""What is done alike for a job and for a batch: submitting, waiting, cancelling and deleting."""

import math
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Generic, TypeVar
from urllib.parse import quote

from api_schemas.batch import Batch
from api_schemas.job import Job
from proxflow.client.connection import Connection
from proxflow.client.wire import decode, error_of, wrong_reply
from proxflow.errors import JobNotFinishedError, JobNotFoundError, LimitError, ProxflowError, RequestError

HOLD_SECONDS = 25.0
"""Shorter than the time for which gateways commonly let a reply stay silent."""
PROGRESS_SECONDS = 0.2
_PASSING_TTL = 300.0
"""How long the service keeps what `propagate` made. At the usual day, a filter would fill its store."""

Progress = Callable[[float], object]
Work = TypeVar("Work", Job, Batch)


class Calls(Generic[Work]):
    """The routes under one path, such as /v1/jobs."""

    def __init__(self, connection: Connection, root: str, schema: type[Work]) -> None:
        self._connection = connection
        self._root = root
        self._noun = schema.__name__
        self._schema: type[Work] = schema
        self._passing_ttl: float | None = _PASSING_TTL

    def path(self, work: Work | str, rest: str = "") -> str:
        id = work.id if isinstance(work, self._schema) else work
        if not isinstance(id, str) or not id.strip(".") or "/" in id:
            raise RequestError(
                f"A {self._noun.lower()} is given as the `{self._noun}` that was returned, or as its id."
            )
        return f"{self._root}/{quote(id, safe='')}{rest}"

    async def submit(self, body: bytes, key: str | None, ttl: float | None, deadline: float = math.inf) -> Work:
        key = uuid.uuid4().hex if key is None else key
        if not (key and key.isascii() and key.isprintable() and key == key.strip()):
            raise RequestError("An idempotency key is printable ASCII, with no space at either end.")
        parts = {"content": body, "params": given(ttl=ttl), "headers": {"Idempotency-Key": key}}
        return await self._ask("POST", self._root, deadline=deadline, **parts)

    async def status(self, work: Work | str, deadline: float = math.inf, hold: float = 0) -> Work:
        return await self._ask_about(work, "GET", deadline=deadline, hold=hold)

    async def wait(
        self,
        work: Work | str,
        deadline: float,
        progress: Progress | None,
        collect: Callable[[Work], Awaitable[None]] | None = None,
    ) -> Work:
        """Asks ever less often. `collect` is given each answer."""
        began = time.monotonic()
        held = collect is not None and progress is None
        while True:
            asked = time.monotonic()
            hold = min(max(1, (asked - began) / 10), HOLD_SECONDS, deadline - asked) if held else 0
            current = await self.status(work, deadline, hold)
            if collect is not None:
                await collect(current)
            if progress is not None:
                progress(current.progress)
            if current.ended:
                return current
            await self.pause(current, began, asked, deadline)

    async def pause(self, work: Work, began: float, asked: float, deadline: float) -> None:
        """Until it is time to ask again, which is at once after a reply that the service has held."""
        if (now := time.monotonic()) >= deadline:
            raise timed_out(work)
        due = asked + min(0.005 + (now - began) / 10, PROGRESS_SECONDS)
        await self._connection.transport.sleep(max(min(due, deadline) - now, 0))

    async def cancel(self, work: Work | str, deadline: float = math.inf) -> Work:
        return await self._ask_about(work, "POST", "/cancel", deadline=deadline)

    async def delete(self, work: Work | str, deadline: float = math.inf) -> None:
        reply = await self._connection.send("DELETE", self.path(work), deadline=deadline)
        error = None if reply.is_success else error_of(reply)
        # A try whose reply was lost may have done the deleting.
        if error is not None and not (isinstance(error, JobNotFoundError) and reply.extensions["retried"]):
            raise error

    async def discard(self, work: Work) -> None:
        """One try at deleting what will soon expire anyway."""
        with suppress(ProxflowError):
            await self.delete(work, deadline=0)

    @asynccontextmanager
    async def passing(self, body: bytes, deadline: float) -> AsyncIterator[Work]:
        """Submits work that is kept only briefly, and that an exception in the block cancels."""
        key = uuid.uuid4().hex
        work = None
        try:
            work = await self._submit_passing(body, key, deadline)
            yield work
        except BaseException as error:
            if not isinstance(error, GeneratorExit) and (work is not None or not isinstance(error, Exception)):
                await self._abandon(work, body, key, error)
            raise

    async def _submit_passing(self, body: bytes, key: str, deadline: float) -> Work:
        try:
            return await self.submit(body, key, self._passing_ttl, deadline)
        except LimitError as error:
            if [field.pointer for field in error.errors] != ["/ttl"]:
                raise
        self._passing_ttl = None  # This service keeps results for less time anyway.
        return await self.submit(body, key, None, deadline)

    async def _abandon(self, work: Work | None, body: bytes, key: str, cause: BaseException) -> None:
        """One try at cancelling, whose outcome is noted on the exception that is on its way up."""
        try:
            # An interrupted submission may have been stored. Repeating it is the way to learn its id.
            work = work or await self._submit_passing(body, key, 0)
            now = await self.cancel(work, deadline=0)
            if now.counts.canceled if isinstance(now, Batch) else now.status == "canceled":
                cause.add_note(f"{self._noun} {work.id} is canceled.")
        except (JobNotFoundError, RequestError):
            pass
        except ProxflowError:
            name = f"{self._noun} {work.id}" if work else f"The {self._noun.lower()}"
            cause.add_note(f"{name} could not be canceled, and may still run.")

    async def _ask_about(self, work: Work | str, method: str, rest: str = "", **parts: Any) -> Work:
        now = await self._ask(method, self.path(work, rest), **parts)
        if now.id != (asked := work if isinstance(work, str) else work.id):
            raise wrong_reply(asked, now.id)
        return now

    async def _ask(self, method: str, path: str, **parts: Any) -> Work:
        return decode(await self._connection.send(method, path, **parts), self._schema.model_validate_json)


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def deadline_of(timeout: float | None) -> float:
    if timeout is not None and not timeout >= 0:
        raise RequestError(f"A timeout is a number of seconds from 0 up, or None, and not {timeout!r}.")
    return math.inf if timeout is None else time.monotonic() + timeout


def timed_out(work: Job | Batch) -> JobNotFinishedError:
    name = f"{type(work).__name__.lower()} {work.id}"
    return JobNotFinishedError(f"The timeout passed with {name} still {work.status}, at {work.progress:.0%}.")
