"""The FastAPI application: its routes, its middleware and what runs beside them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from service import page
from service.api.access import SiteGuard, allowed_origins
from service.api.backend import Backend
from service.api.compression import Compression
from service.api.gateways import GatewayManners
from service.api.metrics import RequestTimer
from service.api.openapi import DESCRIPTION, complete_document
from service.api.problems import handle_errors
from service.api.routes import batches, comparisons, examples, health, jobs, requests, results
from service.api.sweeper import sweep_forever
from service.api.tracing import REQUEST_ID
from service.api.webhooks import Courier
from service.settings import Settings


def create_app(settings: Settings) -> FastAPI:
    app = FastAPIOffline(
        title="proxflow",
        version=health.VERSION,
        description=DESCRIPTION,
        redoc_url=None,
        lifespan=_lifespan,
        # Generated clients name their methods after these, so a route's function keeps its name.
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.backend = Backend(settings)
    for routes in (jobs, requests, results, comparisons, batches, examples, health, page):
        app.include_router(routes.router)
    handle_errors(app)
    complete_document(app)

    # The last one added sees a request first.
    app.add_middleware(Compression)
    if settings.allowed_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=allowed_origins(settings),
            allow_methods=["GET", "HEAD", "POST", "DELETE"],
            allow_headers=["Authorization", "Idempotency-Key", "Prefer", REQUEST_ID, "traceparent", "tracestate"],
            expose_headers=["Location", "Retry-After", "Preference-Applied", "Content-Disposition", REQUEST_ID],
        )
    app.add_middleware(SiteGuard, settings=settings)
    app.add_middleware(RequestTimer)
    app.add_middleware(GatewayManners, root_path=settings.root_path)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    backend: Backend = app.state.backend
    parts = backend.store, backend.waiters, backend.settings
    chores = (backend.waiters.listen(), sweep_forever(*parts), Courier(*parts).run())
    tasks = [asyncio.create_task(chore) for chore in chores]
    yield
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks, timeout=1)
    await backend.store.close()
