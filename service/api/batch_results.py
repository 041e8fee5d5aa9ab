"""A batch's results as a stream. Only a few are in memory at once, however many there are."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from api_schemas.batch import Batch, Item
from api_schemas.problem_types import problem
from proxflow.batches.formats import Writer
from proxflow.outputs.formats.npz import NpzSource
from service.api.backend import LARGE_BYTES, Backend
from service.api.problems import JobStateError
from service.api.replies import Pieces
from worker.store.records import Record

_RECORDS_AT_ONCE = 200
Entry = tuple[int, str, Record | None]
"""An item's index, its job's id, and the job unless it is gone."""
Results = dict[str, NpzSource | None]


async def write_results(backend: Backend, owner: str, batch: Batch, chosen: range, writer: Writer) -> Pieces:
    """The file for the items with these indices."""
    for start in range(0, len(chosen), _RECORDS_AT_ONCE):
        indices = chosen[start : start + _RECORDS_AT_ONCE]
        ids = [batch.jobs[index] for index in indices]
        for group in _groups(list(zip(indices, ids, await backend.store.read_many(ids, owner), strict=True))):
            yield b""
            async with _opened(backend, group) as results:
                if any(_is_gone(record, results.get(id)) for _, id, record in group):
                    await backend.batches.read(batch.id, owner)  # It raises if the whole batch has gone.
                async for piece in backend.computed(_write_group(group, results, writer), slow=True):
                    yield piece
    async for piece in backend.computed(writer.finish(), slow=True):
        yield piece


def _groups(entries: list[Entry]) -> Iterator[list[Entry]]:
    """Neighbours whose results are small together. A large one is alone."""
    group: list[Entry] = []
    total = 0
    for entry in entries:
        size = entry[2].result_bytes if entry[2] else 0
        if group and total + size > LARGE_BYTES:
            yield group
            group = []
            total = 0
        group.append(entry)
        total += size
    yield group


@asynccontextmanager
async def _opened(backend: Backend, group: list[Entry]) -> AsyncIterator[Results]:
    records = [record for _, _, record in group if record and record.result_bytes]
    if records and records[0].result_bytes > LARGE_BYTES:
        async with backend.opened(records[0]) as npz:
            yield {records[0].job.id: npz}
    else:
        yield {record.job.id: npz for record, npz in zip(records, await backend.store.results(records), strict=True)}


def _write_group(group: list[Entry], results: Results, writer: Writer) -> Iterator[bytes]:
    for entry in group:
        npz = results.get(entry[1])
        yield from writer.add(_item(entry, npz), npz)


def _is_gone(record: Record | None, npz: NpzSource | None) -> bool:
    return record is None or (record.job.status == "succeeded" and npz is None)


def _item(entry: Entry, npz: NpzSource | None) -> Item:
    index, id, record = entry
    if record is None or _is_gone(record, npz):
        gone = problem("job_not_found", "This item's job has expired or was deleted.")
        return Item(index=index, id=id, status="deleted", error=gone)
    job = record.job
    item = Item(index=index, id=id, status=record.job.status)
    if job.metadata is not None:
        item.metadata = job.metadata
    if npz is None:
        cause = JobStateError(job)
        item.error = job.error or problem(cause.code, cause.detail)
    return item
