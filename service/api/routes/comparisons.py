"""A job's law beside another job's, or beside points."""

from functools import partial

from fastapi import APIRouter, Request, Response

from api_schemas.comparison import CompareQuery, Comparison
from proxflow.comparison import compare
from proxflow.comparison.sides import job_side, own_side, point_side
from proxflow.requests.reading import read_as
from service.api.backend import LARGE_BYTES
from service.api.documents import read_document
from service.api.openapi import BODY_PROBLEMS, NO_RESULT_PROBLEMS, json_body, problems
from service.api.parameters import BackendParameter, JobId, Owner
from service.api.replies import JSON

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"])


@router.post(
    "/compare",
    response_model=Comparison,
    responses=problems(*BODY_PROBLEMS, *NO_RESULT_PROBLEMS, "not_available"),
    openapi_extra=json_body(CompareQuery, {"double_well": {"with": {"points": [[1, 0], [-1, 0.5]]}, "time": 3}}),
)
async def compare_job(id: JobId, request: Request, backend: BackendParameter, owner: Owner) -> Response:
    """How far the job's law is from that of another of your jobs, or from points, and whether that is chance."""
    record = await backend.store.read(id, owner)
    async with backend.bodies.read(request) as body:
        query = await backend.compute(lambda: read_as(CompareQuery, read_document(body)), slow=len(body) > LARGE_BYTES)
        job = query.other.job
        points = query.other.points
        second = None if job is None else await backend.store.read(job, owner)
        # One result is open at a time, so two comparisons cannot each hold the room that the other waits for.
        async with backend.comparisons.taken(1):
            own = await backend.from_result(record, lambda result: own_side(result, query.time, query.states, points))
            if second is None:
                other = await backend.compute(partial(point_side, points, own), slow=False)
            else:
                other = await backend.from_result(second, partial(job_side, own=own))
            found = await backend.compute(partial(compare, own, other), slow=False)
    return Response(found.model_dump_json(), media_type=JSON)
