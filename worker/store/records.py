"""A stored record as Python reads it."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import orjson

from api_schemas.batch import Batch
from api_schemas.job import Job
from api_schemas.problem_types import problem
from proxflow.errors import ProxflowError, RequestError
from worker.store.scripts import FORMAT

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_INSTANTS = ("created_at", "started_at", "finished_at", "expires_at")


@dataclass(frozen=True)
class Record:
    """A job as clients see it, and what only the service needs."""

    job: Job
    fingerprint: str | None
    """Of the request's body, if it came with an idempotency key."""
    result_bytes: int
    request_bytes: int
    """At most."""
    caller: str
    """What its log lines say of who sent it."""
    webhook: str | None
    npz: bytes | None = None
    json: bytes | None = None
    """The result in one of its two forms, where it came along with the announcement of the job's end."""

    @property
    def ended(self) -> bool:
        return self.job.ended


@dataclass(frozen=True)
class BatchRecord:
    """The same for a batch."""

    batch: Batch
    fingerprint: str | None

    @property
    def ended(self) -> bool:
        return self.batch.ended


def read_record(stored: bytes) -> Record:
    """Reads what a script returned or announced."""
    record, _, enclosure = stored.partition(b"\n")
    fields = _read_fields(record, "Job")
    job = Job.model_validate(
        {name: fields[name] for name in ("id", "status", "progress", "attempts")}
        | {name: _instant(fields.get(name)) for name in _INSTANTS}
        | {"error": orjson.loads(fields.get("error", "null"))}
        | ({"metadata": orjson.loads(fields["metadata"])} if "metadata" in fields else {})
        | ({"batch": fields["batch"]} if "batch" in fields else {})
    )
    npz, json = (None, enclosure) if enclosure.startswith(b"{") else (enclosure or None, None)
    result_bytes = int(fields.get("result_bytes", 0))
    sizes = result_bytes, int(fields.get("bytes", 0)) - result_bytes
    return Record(job, fields.get("fingerprint"), *sizes, fields.get("caller", ""), fields.get("webhook"), npz, json)


def read_batch_record(stored: bytes) -> BatchRecord:
    fields = _read_fields(stored, "Batch")
    id = fields["id"]
    counts = fields["counts"]
    batch = Batch.model_validate(
        {"id": id, "status": "running" if counts["queued"] or counts["running"] else "ended", "counts": counts}
        | {"ready": fields["ready"], "jobs": [f"{id}-{index}" for index in range(int(fields["size"]))]}
        | {name: _instant(fields.get(name)) for name in _INSTANTS if name in Batch.model_fields}
    )
    return BatchRecord(batch, fields.get("fingerprint"))


def write_error(error: ProxflowError) -> str:
    """The `error` field of a failed job's record."""
    errors = error.errors if isinstance(error, RequestError) else None
    return problem(error.code, error.detail, errors).model_dump_json(exclude_unset=True)


def _read_fields(record: bytes, kind: str) -> dict[str, Any]:
    fields: dict[str, Any] = orjson.loads(record)
    if int(fields["format"]) > FORMAT:
        raise ProxflowError(
            f"{kind} {fields['id']} has format {fields['format']}, and this release reads up to {FORMAT}.",
            "unknown_format",
        )
    return fields


def _instant(microseconds: str | None) -> datetime | None:
    return None if microseconds is None else _EPOCH + timedelta(microseconds=int(microseconds))
