"""Checking a request without running it, and reading one back."""

from fastapi import APIRouter, Request, Response

from api_schemas import request as schemas
from proxflow.examples import example
from service.api.openapi import BODY_PROBLEMS, json_body, json_of, problems
from service.api.parameters import BackendParameter, JobId, Owner, Ttl, time_to_live
from service.api.replies import Streamed
from service.api.submission import check_job, submit
from worker.store.tickets import Ticket

router = APIRouter(prefix="/v1", tags=["jobs"])


@router.post(
    "/validate",
    status_code=204,
    responses=problems(*BODY_PROBLEMS, "job_not_found"),
    openapi_extra=json_body(schemas.Request, {"double_well": example("double_well")}),
)
async def validate_request(request: Request, backend: BackendParameter, owner: Owner, ttl: Ttl = None) -> Response:
    """Checks a request as `POST /v1/jobs` does, and stores nothing. It does not look for room in the queue."""
    await submit(request, backend, Ticket(owner, time_to_live(ttl, backend.settings)), None, check_job)
    return Response(status_code=204)


@router.get(
    "/jobs/{id}/request",
    response_class=Response,
    responses=json_of("A body for `POST /v1/jobs`.", schemas.Request)
    | problems("job_not_found", "not_available", "unknown_format", "service_busy"),
)
async def get_request(id: JobId, backend: BackendParameter, owner: Owner) -> Response:
    """The request with its seed, and with the law in place of a `job` once that is known. It gives the same numbers."""
    return Streamed(backend.request(await backend.store.read(id, owner), owner), "json", {})
