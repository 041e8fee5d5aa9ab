"""Routes for supervisors and monitoring. They need no key."""

from importlib.metadata import version

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from redis import RedisError

from api_schemas.queries import Health, Readiness
from proxflow.errors import ProxflowError
from service.api.metrics import exposition
from service.api.openapi import only_problems
from service.api.parameters import BackendParameter

VERSION = version("proxflow")

router = APIRouter(tags=["health"])


@router.get("/healthz")
async def get_health() -> Health:
    """Whether this API process answers. It asks nothing of Redis."""
    return Health(status="ok", version=VERSION)


@router.get("/readyz", responses=only_problems("store_unavailable", "no_worker"))
async def get_readiness(backend: BackendParameter) -> Readiness:
    """Whether Redis answers and a worker, with its kernels warm, is alive."""
    workers = (await backend.store.survey()).workers
    if not workers:
        raise ProxflowError("No worker has reported lately. Submitted jobs wait for one.", "no_worker")
    return Readiness(status="ready", workers=workers)


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(request: Request, backend: BackendParameter) -> Response:
    """Prometheus metrics. They are served while Redis is down, too, with `proxflow_store_up` at 0."""
    try:
        survey = await backend.store.survey(backend.keys.labels)
    except RedisError:
        survey = None
    text, media_type = exposition(survey, backend.keys.labels, request.headers.get("accept", ""))
    return Response(text, media_type=media_type)
