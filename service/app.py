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
from service.api.gateways import GatewayManners
from service.api.metrics import RequestTimer
from service.api.openapi import DESCRIPTION, complete_document
from service.api.problems import handle_errors
from service.api.routes import batches, examples, health, jobs, results
from service.api.sweeper import sweep_forever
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
    for router in (jobs.router, results.router, batches.router, examples.router, health.router, page.router):
        app.include_router(router)
    handle_errors(app)
    complete_document(app)

    # The last one added sees a request first.
    if settings.allowed_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=allowed_origins(settings),
            allow_methods=["GET", "HEAD", "POST", "DELETE"],
            allow_headers=["Authorization", "Idempotency-Key", "Prefer"],
            expose_headers=["Location", "Retry-After", "Preference-Applied", "Content-Disposition"],
        )
    app.add_middleware(SiteGuard, settings=settings)
    app.add_middleware(RequestTimer)
    app.add_middleware(GatewayManners, root_path=settings.root_path)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    backend: Backend = app.state.backend
    chores = (backend.waiters.listen(), sweep_forever(backend.store, backend.waiters, backend.settings))
    tasks = [asyncio.create_task(chore) for chore in chores]
    yield
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks, timeout=1)
    await backend.store.close()
