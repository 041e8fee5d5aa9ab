"""From a batch's body to its stored jobs. Every item is checked as a job is, and then all are stored at once."""

import time
from contextlib import nullcontext
from functools import partial

from api_schemas.request import Request
from proxflow.batches.items import Items
from proxflow.errors import LimitError, RequestError
from proxflow.requests.budget import result_bytes
from proxflow.requests.counts import check_limit
from proxflow.requests.scenario import read_scenario
from proxflow.requests.series import fitted_request
from service.api.backend import LARGE_BYTES, Backend
from service.api.checking import Checked, Unresolved, check
from service.api.submission import Submission, dump_document
from service.api.webhooks import checked_webhook
from worker.store.records import BatchRecord
from worker.store.tickets import NewJob

_SLICE_SECONDS = 0.05
"""How long checking keeps a thread before other requests get their turn."""
_SAMPLE_SECONDS = 2.0
_SAMPLE_ITEMS = 3
"""After so much checking, the time that the rest would take is judged."""
_LARGE_BATCH_BYTES = 2**24
_SPLIT = "Send the items in several batches."


async def store_batch(submission: Submission) -> BatchRecord:
    """The stored batch: a new one, or the one that the same key and body have already made."""
    backend = submission.backend
    ticket = submission.ticket
    items, size, webhook = await backend.compute(partial(_read, submission), slow=len(submission.body) > LARGE_BYTES)
    # Checking takes long, so neither a repeat nor a batch that finds no room waits for it.
    record = await backend.batches.earlier(ticket, len(items), backend.quota)
    if record is None:
        url = checked_webhook(webhook, backend.settings)
        async with backend.large_batches if size > _LARGE_BATCH_BYTES else nullcontext():
            await backend.compute(partial(items.share_step, backend.settings), slow=True)
            jobs = await Inspection(backend, ticket.owner, items).run()
            record = await backend.batches.submit(ticket, jobs, backend.quota, url)
    submission.acknowledge("batch", record.batch.id, record.fingerprint)
    return record


def _read(submission: Submission) -> tuple[Items, int, str | None]:
    """The items, the bytes that their requests take at most, and the batch's own webhook."""
    document = submission.read()
    settings = submission.backend.settings
    if isinstance(patches := document.get("items"), list):
        most = min(settings.max_batch_items, settings.max_queued_jobs)
        check_limit(len(patches), most, "items", "items", remedy=_SPLIT)
    items = Items(document)
    size = len(dump_document(document)) + (len(items) - 1) * len(dump_document(items.request))
    check_limit(size, settings.max_batch_bytes, "bytes, with a copy of `request` for each item", "items", remedy=_SPLIT)
    return items, size, document.get("webhook")


def _shape(request: Request) -> tuple[object, ...]:
    """What the size of a result depends on."""
    model = request.model
    seen = tuple((len(one.times), one.width, bool(one.then)) for one in request.sensors)
    lists = request.times, request.quantiles, request.expectations, model.state_names, model.events, model.boundaries
    counts = (len(part or ()) for part in (*lists, getattr(request.initial, "points", None)))
    return request.method.type, request.particles, request.ensemble, seen, *counts


class Inspection:
    """Checks a batch's items in order, and stops at the first that is wrong or passes a limit."""

    def __init__(self, backend: Backend, owner: str, items: Items) -> None:
        self._backend = backend
        self._owner = owner
        self._items = items
        self._settings = backend.settings
        self._check = partial(check, settings=self._settings)
        self._jobs: list[NewJob] = []
        self._result_bytes: dict[tuple[object, ...], int] = {}
        self._bytes = 0
        self._weight = 0
        self._seconds = 0.0

    async def run(self) -> list[NewJob]:
        compute = partial(self._backend.compute, slow=True)
        while len(self._jobs) < len(self._items):
            try:
                if unresolved := await compute(self._check_some):
                    began = time.monotonic()
                    checked = await unresolved.resolve(self._backend, self._owner)
                    await compute(partial(self._add, checked))
                    self._seconds += time.monotonic() - began
            except RequestError as error:
                raise await compute(partial(self._items.blame, len(self._jobs), error, self._check)) from None
            self._check_totals()
        return self._jobs

    def _check_some(self) -> Unresolved | None:
        """Stops early at an item that needs another job's result, and returns it."""
        began = time.thread_time()
        unresolved = None
        while len(self._jobs) < len(self._items) and time.thread_time() - began < _SLICE_SECONDS:
            checked = self._check(self._items[len(self._jobs)])
            if isinstance(checked, Unresolved):
                unresolved = checked
                break
            self._add(checked)
        self._seconds += time.thread_time() - began
        return unresolved

    def _add(self, checked: Checked) -> None:
        job = checked.job._replace(reserved=self._expected_bytes(checked.request))
        self._jobs.append(job)
        self._bytes += len(job.request)
        self._weight += job.weight

    def _expected_bytes(self, request: Request) -> int:
        """Of its result. That is worked out once for items of one shape."""
        request = fitted_request(request) if request.fit else request
        if (shape := _shape(request)) not in self._result_bytes:
            self._result_bytes[shape] = result_bytes(read_scenario(request, self._settings))
        return self._result_bytes[shape]

    def _check_totals(self) -> None:
        done = len(self._jobs)
        settings = self._settings
        first = f"for its first {done:,} items"
        check_limit(self._bytes, settings.max_batch_bytes, f"bytes of requests {first}", "items", remedy=_SPLIT)
        remedy = "Ask for fewer particles, output times or items."
        check_limit(self._weight, settings.max_stored_bytes, f"bytes of storage {first}", "items", remedy=remedy)
        limit = settings.max_batch_check_seconds
        # The first item may have paid for loading the solver, so it is not judged alone.
        sampled = _SAMPLE_ITEMS <= done < len(self._items) and self._seconds > min(_SAMPLE_SECONDS, limit)
        if sampled and (expected := self._seconds * len(self._items) / done) > limit:
            detail = f"Checking these would take about {expected:.3g} s, and the limit is {limit:g}. {_SPLIT}"
            raise LimitError.at(detail, "items")
