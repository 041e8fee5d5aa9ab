"""The replies that `/docs` shows. Left to itself it makes one up, with every field set at once."""

from typing import Any

from api_schemas.problem import FieldError
from api_schemas.problem_types import problem

_ID = "5f0c1d6e8a3b4c7d9e2f1a0b3c4d5e6f"
_BATCH_ID = "0b9d3c5e7a1f4e2d8c6b4a2f0e1d3c5b"
_TOO_SLOW = "The job was 62% done at its limit, 3600 s. Use a smaller ensemble, a larger step or an earlier last time."
_ENDED = {"finished_at": "2030-01-01T13:00:00.012000Z", "expires_at": "2030-01-02T13:00:00.012000Z"}

_BEGUN = {"created_at": "2030-01-01T12:00:00Z", "finished_at": None, "expires_at": None}
_QUEUED = {"id": _ID, "status": "queued", "progress": 0, "attempts": 0, "error": None, "started_at": None} | _BEGUN
_RUNNING = _QUEUED | {"status": "running", "progress": 0.62, "attempts": 1, "started_at": "2030-01-01T12:00:00.008000Z"}
_SUCCEEDED = _RUNNING | _ENDED | {"status": "succeeded", "progress": 1}
_FAILED = (
    _RUNNING | _ENDED | {"status": "failed", "error": problem("time_limit", _TOO_SLOW).model_dump(exclude_unset=True)}
)
_CANCELED = _RUNNING | _ENDED | {"status": "canceled"}

_NO_JOBS = dict.fromkeys(("queued", "running", "succeeded", "failed", "canceled"), 0)
_BATCH = {"id": _BATCH_ID, "status": "running", "ready": 0, "jobs": [f"{_BATCH_ID}-0", f"{_BATCH_ID}-1"]} | _BEGUN
_WAITING = {"counts": _NO_JOBS | {"queued": 2}}

EXAMPLES: dict[str, dict[str, Any]] = {
    "JobWithResult": {"queued": _QUEUED, "running": _RUNNING, "succeeded": _SUCCEEDED, "failed": _FAILED},
    "Job": {"canceled": _CANCELED, "succeeded": _SUCCEEDED},
    "JobPage": {"one job": {"jobs": [_RUNNING], "next_page_token": None}},
    "Batch": {
        "running": _BATCH | _WAITING,
        "ended": _BATCH
        | _ENDED
        | {"status": "ended", "ready": 2, "counts": _NO_JOBS | {"succeeded": 1, "canceled": 1}},
    },
}
"""By the name of their schema."""

_GONE = "It may have expired, been deleted, or belong to another API key."
_DETAILS = {
    "unauthorized": "Send an API key, as `Authorization: Bearer <key>`.",
    "forbidden_origin": "Pages of other sites may not call this service unless PROXFLOW_ALLOWED_ORIGINS lists them.",
    "forbidden_host": "With no API keys, the service answers only to its own names. "
    "Set PROXFLOW_API_KEYS, or add this name to PROXFLOW_ALLOWED_HOSTS.",
    "not_found": "There is no example 'double_wel'. Did you mean 'double_well'?",
    "job_not_found": f"There is no such job. {_GONE}",
    "batch_not_found": f"There is no such batch. {_GONE}",
    "body_timeout": "No more of the body came for 30 s. Send it again.",
    "job_not_finished": "The job is still running. Wait for it, or cancel it.",
    "batch_not_finished": "2 of the batch's 2 jobs have not ended. Wait for them, or cancel it.",
    "job_failed": f"The job failed (time_limit). {_TOO_SLOW}",
    "job_canceled": "The job was canceled, so it has no result.",
    "not_available": "Every path has stopped by this time.",
    "unknown_format": f"Job {_ID} has format 2, and this release reads up to 1.",
    "body_too_large": "The body has 40,000,000 bytes, and the limit is 33,554,432.",
    "unsupported_encoding": "Send the body as plain JSON, without compression.",
    "invalid_request": "/tll: Unknown query parameter 'tll'.",
    "limit_exceeded": "/ensemble: Needs 20,000,000 paths, and the limit is 10,000,000.",
    "idempotency_conflict": f"This key made job {_ID} from another body. A new request needs a new key.",
    "queue_full": "10,000 jobs are queued, and the limit is 10,000. Try again later.",
    "storage_quota": "Jobs take 2,150,000,000 bytes, and the limit is 2,147,483,648. "
    "Delete jobs that you have read, or submit them with a short ?ttl=.",
    "store_unavailable": "The job store cannot be reached. Try again.",
    "store_full": "Redis is full. Delete jobs, or try again later.",
    "service_busy": "The service is busy with other large results. Try again.",
    "no_worker": "No worker has reported lately. Submitted jobs wait for one.",
}
_CAUSES: dict[str, dict[str, Any]] = {
    "job_not_finished": {"job": _RUNNING},
    "job_failed": {"job": _FAILED},
    "job_canceled": {"job": _CANCELED},
    "batch_not_finished": _WAITING,
}


def problem_example(code: str) -> dict[str, Any]:
    pointer, _, cause = _DETAILS[code].partition(": ")
    errors = [FieldError(pointer=pointer, detail=cause)] if pointer.startswith("/") else None
    return problem(code, _DETAILS[code], errors).model_dump(exclude_unset=True) | _CAUSES.get(code, {})
