"""Every problem code that the service sends, with its HTTP status and title."""

from api_schemas.problem import FieldError, Problem

PROBLEM_TYPES: dict[str, tuple[int, str]] = {
    # Refusals of an HTTP request.
    "unauthorized": (401, "An API key is needed"),
    "forbidden_origin": (403, "Foreign web origin"),
    "forbidden_host": (403, "Foreign host name"),
    "not_found": (404, "Not found"),
    "job_not_found": (404, "No such job"),
    "batch_not_found": (404, "No such batch"),
    "method_not_allowed": (405, "Method not allowed"),
    "body_timeout": (408, "The body stopped arriving"),
    "job_not_finished": (409, "The job has not ended"),
    "batch_not_finished": (409, "The batch has not ended"),
    "job_failed": (409, "The job failed"),
    "job_canceled": (409, "The job was canceled"),
    "not_available": (409, "The result does not hold this"),
    "unknown_format": (409, "Stored by a later release"),
    "body_too_large": (413, "The body is too large"),
    "unsupported_encoding": (415, "Unsupported content encoding"),
    "invalid_request": (422, "Invalid request"),
    "limit_exceeded": (422, "Past a limit"),
    "idempotency_conflict": (422, "The idempotency key belongs to another request"),
    "queue_full": (429, "Too many jobs are queued"),
    "storage_quota": (429, "Too much is stored"),
    "internal_error": (500, "Internal error"),
    "store_unavailable": (503, "Redis is unavailable"),
    "store_full": (503, "Redis is full"),
    "service_busy": (503, "Too much is being moved at once"),
    "no_worker": (503, "No worker is alive"),
    # Reasons why a job failed.
    "diverged": (422, "The simulation diverged"),
    "step_not_found": (422, "No time step was found"),
    "stepwise_failed": (422, "The stepwise recursion failed"),
    "expectation_not_finite": (422, "An expectation is not finite"),
    "observation_failed": (422, "An observation cannot be used"),
    "event_failed": (422, "An event cannot go on"),
    "solve_failed": (422, "The request could not be solved"),
    "dependency_failed": (422, "A job that it waited for did not succeed"),
    "time_limit": (422, "The job ran out of time"),
    "memory_limit": (422, "The job ran out of memory"),
    "store_refused": (500, "Redis refused the result"),
    "worker_lost": (500, "The job lost its worker too often"),
}


def problem(code: str, detail: str, errors: list[FieldError] | None = None) -> Problem:
    """The problem with this code. `errors` stays unset when empty, so that it is left out of the JSON."""
    status, title = PROBLEM_TYPES.get(code, PROBLEM_TYPES["solve_failed"])
    fields = {"type": f"urn:proxflow:{code}", "title": title, "status": status, "detail": detail}
    return Problem.model_validate(fields | ({"errors": errors} if errors else {}))
