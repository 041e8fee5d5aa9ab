"""The parameters that the routes share."""

from typing import Annotated

from fastapi import Depends, Header, Path, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from api_schemas.base import shorten, suggest
from proxflow.errors import LimitError, RequestError
from service.api.backend import Backend
from service.api.metrics import KEY_LABEL
from service.api.waiting import preferred_wait
from service.settings import Settings
from worker.logs import CALLER

METADATA = "metadata."
"""How the query parameters begin that choose jobs by their metadata."""
_bearer = HTTPBearer(
    auto_error=False, scheme_name="ApiKey", description="Needed only where the operator has set API keys."
)


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


async def _owner(
    request: Request, credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """Whose jobs the request may see. Every job route asks, so its query is checked here as well."""
    backend = await _backend(request)
    owner = backend.keys.owner(credentials.credentials if credentials else None)
    request.scope[KEY_LABEL] = backend.keys.labels[owner]
    if backend.settings.api_keys:
        CALLER.set(f" key={backend.keys.labels[owner]}{CALLER.get()}")
    _check_query(request)
    return owner


def _check_query(request: Request) -> None:
    """A misspelt `?time=` that was ignored would give the right-looking numbers of another time."""
    route = request.scope["route"]
    known = [field.alias for field in route.dependant.query_params]
    for name in request.query_params:
        if name not in known and not (route.name == "list_jobs" and name.startswith(METADATA)):
            raise RequestError.at(f"Unknown query parameter '{shorten(name)}'.{suggest(name, known)}", name)
        if len(request.query_params.getlist(name)) > 1:
            raise RequestError.at("This query parameter is given more than once.", name)


async def _wait(
    request: Request,
    prefer: Annotated[
        str | None,
        Header(
            alias="Prefer",
            description="`wait=N` holds the reply until the job or batch ends, for at most N seconds (up to 60).",
            examples=["wait=30"],
        ),
    ] = None,
) -> float | None:
    # A header may come in several lines, of which `prefer` is only the first.
    return preferred_wait(
        ",".join(request.headers.getlist("prefer")), (await _backend(request)).settings.max_wait_seconds
    )


def time_to_live(asked: float | None, settings: Settings) -> float:
    longest = settings.result_ttl_seconds
    if asked is not None and asked > longest:
        raise LimitError.at(f"Asks for {asked:g} s, and results are kept for at most {longest:g} s.", "ttl")
    return asked or longest


BackendParameter = Annotated[Backend, Depends(_backend)]
Owner = Annotated[str, Depends(_owner)]
Wait = Annotated[float | None, Depends(_wait)]
Ttl = Annotated[
    float | None,
    Query(gt=0, allow_inf_nan=False, description="Once it has ended, keep it for fewer seconds than usual."),
]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="A repeat with the same key and body returns what the first made, while that is kept.",
    ),
]
Fields = Annotated[
    str | None,
    Query(description="Only these fields of each result, with commas, and `warnings`.", examples=["mean,covariance"]),
]
JobId = Annotated[str, Path(description="The `id` that submission returned.")]
