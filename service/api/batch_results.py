"""A batch's results as a stream. Only a few are in memory at once, however many there are."""

from collections.abc import AsyncIterator, Iterator
from contextlib import nullcontext
from functools import partial

from api_schemas.batch import Item
from api_schemas.problem_types import problem
from proxflow.batches.formats import Writer
from proxflow.errors import ProxflowError
from service.api.backend import LARGE_BYTES, Backend
from service.api.problems import JobStateError
from worker.store.records import Record

_RECORDS_AT_ONCE = 200
Entry = tuple[int, str, Record | None]
"""An item's index, its job's id, and the job unless it is gone."""


async def write_results(
    backend: Backend, owner: str, jobs: list[str], first: int, writer: Writer
) -> AsyncIterator[bytes]:
    """The file for these jobs, of which the first has the index `first`, in pieces that are not empty."""
    for start in range(0, len(jobs), _RECORDS_AT_ONCE):
        ids = jobs[start : start + _RECORDS_AT_ONCE]
        indices = range(first + start, first + start + len(ids))
        for group in _groups(list(zip(indices, ids, await backend.store.read_many(ids, owner), strict=True))):
            if piece := await _write_group(backend, group, writer):
                yield piece
    rest = writer.finish()
    while piece := await backend.compute(partial(_take, rest), slow=True):
        yield piece


def _groups(entries: list[Entry]) -> Iterator[list[Entry]]:
    """Neighbours whose results are small together. A large one is alone."""
    group: list[Entry] = []
    total = 0
    for entry in entries:
        size = entry[2].result_bytes if entry[2] else 0
        if group and total + size > LARGE_BYTES:
            yield group
            group, total = [], 0
        group.append(entry)
        total += size
    yield group


async def _write_group(backend: Backend, group: list[Entry], writer: Writer) -> bytes:
    records = [record for _, _, record in group if record and record.result_bytes]
    large = any(record.result_bytes > LARGE_BYTES for record in records)
    async with backend.large_results if large else nullcontext():
        stored = [await _large_result(backend, records[0])] if large else await backend.store.results(records)
        results = {record.job.id: npz for record, npz in zip(records, stored, strict=True)}

        def write() -> bytes:
            return b"".join(writer.add(_item(entry, results.get(entry[1])), results.get(entry[1])) for entry in group)

        return await backend.compute(write, slow=True)


async def _large_result(backend: Backend, record: Record) -> bytes | None:
    try:
        return await backend.store.result(record)
    except ProxflowError:  # Deleted since its record was read.
        return None


def _item(entry: Entry, npz: bytes | None) -> Item:
    index, id, record = entry
    if record is None or (record.job.status == "succeeded" and npz is None):
        gone = problem("job_not_found", "This item's job has expired or was deleted.")
        return Item(index=index, id=id, status="deleted", error=gone)
    job, item = record.job, Item(index=index, id=id, status=record.job.status)
    if job.metadata is not None:
        item.metadata = job.metadata
    if npz is None:
        cause = JobStateError(job)
        item.error = job.error or problem(cause.code, cause.detail)
    return item


def _take(pieces: Iterator[bytes]) -> bytes:
    """The next megabyte or so."""
    taken = bytearray()
    while len(taken) < LARGE_BYTES and (piece := next(pieces, None)) is not None:
        taken += piece
    return bytes(taken)
