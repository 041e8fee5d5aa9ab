"""What a succeeded job holds: its result, its law, its density, its marginals and its plots."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from api_schemas.initial import GaussianMixtureLaw, IndependentLaw, ParticleLaw
from api_schemas.queries import DensityBody, DensityQuery, MarginalBody, PlotFormat, PlotKind, ResultFormat
from api_schemas.result import ResultBody
from proxflow.errors import LimitError, RequestError
from proxflow.outputs.formats.csv import csv_pieces
from proxflow.outputs.formats.json import dump, json_pieces
from proxflow.requests.reading import read_as
from proxflow.result import CsvTable, Result
from service.api.backend import LARGE_BYTES
from service.api.choices import plot_choices, read_time
from service.api.documents import read_document
from service.api.fields import read_fields
from service.api.kept_law import with_fewer_components
from service.api.openapi import (
    BINARY,
    BODY_PROBLEMS,
    CSV_FILE,
    NO_RESULT_PROBLEMS,
    NPZ_FILE,
    json_body,
    json_of,
    problems,
)
from service.api.parameters import BackendParameter, Fields, JobId, Owner, Wait
from service.api.problems import JobStateError
from service.api.replies import JSON, MEDIA_TYPES, NPZ, PNG, Streamed, download

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"])
_PICTURES = {"png": PNG, "svg": "image/svg+xml", "pdf": "application/pdf"}
Time = Annotated[float | str | None, Query(description="An output time, as a number or a date; by default the last.")]


@router.get("/result", response_model=ResultBody, responses=problems(*NO_RESULT_PROBLEMS))
async def get_result(
    id: JobId,
    backend: BackendParameter,
    owner: Owner,
    wait: Wait,
    # A generated client reads all replies of an operation in one way, so it is shown one route for each format.
    format: Annotated[ResultFormat, Query(include_in_schema=False)] = "json",
    table: Annotated[CsvTable, Query(include_in_schema=False)] = "points",
    fields: Fields = None,
) -> Response:
    """The result of a job that has succeeded. With `Prefer: wait`, this first waits for the job to end.

    With `?format=npz` or `?format=csv` it answers as the route with that suffix does.
    """
    if table != "points" and format != "csv":
        raise RequestError.at("Only `format=csv` has tables.", "table")
    chosen = read_fields(fields, format)
    record = await backend.waiters.read(id, owner, wait)
    if record.job.status != "succeeded":
        raise JobStateError(record.job)
    headers = download(record.job.id, format)
    if chosen is None and (ready := {"json": record.json, "npz": record.npz}.get(format)):
        return Response(ready, headers=headers, media_type=MEDIA_TYPES[format])
    if format == "npz":
        pieces = backend.store.result_pieces(record)
        headers["Content-Length"] = str(record.result_bytes)
    elif format == "csv":
        pieces = backend.written(record, partial(csv_pieces, table=table), slow=True)
    else:
        pieces = backend.written(record, partial(json_pieces, fields=chosen))
    return Streamed(pieces, format, headers)


@router.get("/result.npz", response_class=Response, responses=NPZ_FILE | problems(*NO_RESULT_PROBLEMS))
async def get_result_npz(id: JobId, backend: BackendParameter, owner: Owner, wait: Wait) -> Response:
    """The same result for `numpy.load`, which is the fastest form."""
    return await get_result(id, backend, owner, wait, "npz")


@router.get("/result.csv", response_class=Response, responses=CSV_FILE | problems(*NO_RESULT_PROBLEMS, "not_available"))
async def get_result_csv(
    id: JobId,
    backend: BackendParameter,
    owner: Owner,
    wait: Wait,
    table: Annotated[
        CsvTable,
        Query(
            description="A row for each time and particle, each time, each fitted parameter, or each posterior draw."
        ),
    ] = "points",
) -> Response:
    """The same result as a table."""
    return await get_result(id, backend, owner, wait, "csv", table)


@router.get(
    "/initial",
    response_class=Response,
    responses=json_of("The `initial` of a later request.", GaussianMixtureLaw, ParticleLaw, IndependentLaw)
    | problems(*NO_RESULT_PROBLEMS, "not_available"),
)
async def get_initial(
    id: JobId,
    backend: BackendParameter,
    owner: Owner,
    wait: Wait,
    time: Time = None,
    max_components: Annotated[
        int | None, Query(ge=1, le=10**6, description="Merges a mixture into at most so many Gaussians.")
    ] = None,
) -> Response:
    """The law at an output time, for you to keep. Send it back whole as `initial`, with that time as `start_time`."""
    time = None if time is None else read_time(str(time), "time")
    record = await backend.waiters.read(id, owner, wait)
    request = await backend.store.request(record, owner) if max_components else None

    def write(result: Result) -> Iterator[bytes]:
        law = result.as_initial(time)
        if max_components:
            law = with_fewer_components(law, max_components, result, request, backend.settings)
        yield dump(law)

    return Streamed(backend.written(record, write, slow=bool(max_components)), "json", {})


@router.post(
    "/density",
    response_model=DensityBody,
    responses=problems(*BODY_PROBLEMS, *NO_RESULT_PROBLEMS, "not_available"),
    openapi_extra=json_body(DensityQuery, {"double_well": {"time": 3, "points": [[1, 0], [0, 0]]}}),
)
async def get_density(id: JobId, request: Request, backend: BackendParameter, owner: Owner) -> Response:
    """The log density at any points, for a job whose method fitted it as a function."""
    record = await backend.store.read(id, owner)

    def evaluate(result: Result) -> bytes:
        index = result.time_index(query.time)
        law = result.density_at(index)
        limit = backend.settings.max_density_work
        work = law.work if law else 0
        if len(query.points) * work > limit:
            most = int(limit // work)
            detail = f"Has {len(query.points):,} points, and the limit for this job is {most:,} at a time."
            raise LimitError.at(detail, "points")
        logs = result.log_density_at(query.points, query.time)
        return dump({"time": result.times[index], "log_density": logs})

    async with backend.bodies.read(request) as body:
        query = await backend.compute(lambda: read_as(DensityQuery, read_document(body)), slow=len(body) > LARGE_BYTES)
        return Response(await backend.from_result(record, evaluate, slow=len(query.points) > 10_000), media_type=JSON)


@router.get("/marginal", response_model=MarginalBody, responses=problems(*NO_RESULT_PROBLEMS, "not_available"))
async def get_marginal(
    id: JobId,
    backend: BackendParameter,
    owner: Owner,
    state: Annotated[str, Query(description="The name of a state.", examples=["x"])],
    time: Time = None,
) -> Response:
    """The density and distribution function of one state on a grid, for every method."""
    time = None if time is None else read_time(str(time), "time")

    def tabulate(result: Result) -> bytes:
        where = {"state": state, "time": result.times[result.time_index(time)]}
        return dump(where | vars(result.marginal(state, time)))

    return Response(await backend.from_result(await backend.store.read(id, owner), tabulate), media_type=JSON)


@router.get(
    "/plot",
    response_class=Response,
    # Some generators of clients know bytes only by the last type.
    responses={200: {"description": "The plot.", "content": dict.fromkeys([*_PICTURES.values(), NPZ], BINARY)}}
    | problems(*NO_RESULT_PROBLEMS, "not_available"),
)
async def get_plot(
    id: JobId,
    request: Request,
    backend: BackendParameter,
    owner: Owner,
    kind: Annotated[PlotKind, Query(description="What to draw.")] = "cloud",
    format: PlotFormat = "png",
    states: Annotated[
        str | None,
        Query(max_length=2000, description="Names with commas, taken two by two where a panel shows a pair."),
    ] = None,
    times: Annotated[str | None, Query(max_length=4000, description="Output times or dates, with commas.")] = None,
    narrow: Annotated[bool, Query(description="Puts the panels in one column, as for a phone.")] = False,
) -> Response:
    """A picture of the result."""
    choices = plot_choices(states, times)

    def draw(result: Result) -> bytes:
        from proxflow.plots import picture  # Matplotlib is slow to load, and many services never plot.

        return picture(result, kind, format, narrow=narrow, **choices)

    record = await backend.store.read(id, owner)
    media_type = NPZ if request.headers.get("accept") == NPZ else _PICTURES[format]
    return Response(await backend.from_result(record, draw, slow=True), media_type=media_type)
