"""From a request to what a worker will read: validate it, resolve a `job` law, and fix the seed."""

from dataclasses import dataclass
from typing import Any

import orjson

import proxflow
from api_schemas.initial import JobLaw
from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.requests.reading import read_request
from service.api.backend import Backend
from service.api.job_law import continue_from_job
from worker.store.batches import NewJob


@dataclass(frozen=True)
class Checked:
    """A request that can be run."""

    request: Request
    job: NewJob


@dataclass(frozen=True)
class Unresolved:
    """A request whose initial law has yet to be copied from another job."""

    document: dict[str, Any]
    request: Request
    law: JobLaw

    async def resolve(self, backend: Backend, owner: str) -> Checked:
        def finish(start: dict[str, Any]) -> Checked:
            document = self.document | start
            return _finish(document, read_request(document, backend.settings), backend.settings)

        return await continue_from_job(backend, owner, self.request, self.law, finish)


def check(document: dict[str, Any], limits: Limits) -> Checked | Unresolved:
    request = read_request(document, limits)
    if isinstance(request.initial, JobLaw):
        return Unresolved(document, request, request.initial)
    return _finish(document, request, limits)


def _finish(document: dict[str, Any], request: Request, limits: Limits) -> Checked:
    """The seed is fixed now, so that every attempt gives the same numbers."""
    request = request.seeded()
    proxflow.validate(request, limits)
    metadata = b"" if request.metadata is None else orjson.dumps(request.metadata)
    return Checked(request, NewJob(orjson.dumps(document | {"seed": request.seed}), metadata))
