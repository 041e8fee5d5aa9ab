"""From a request to what a worker will read: validate it, resolve a `job` law, and fix the seed."""

from dataclasses import dataclass
from typing import Any

import orjson

import proxflow
from api_schemas.dated import waits_for_origin
from api_schemas.initial import JobLaw
from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.requests.counts import check_tables
from proxflow.requests.reading import read_request
from service.api.backend import Backend
from service.api.job_law import continued, read_job_law, with_earlier_result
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
    law: JobLaw

    async def resolve(self, backend: Backend, owner: str) -> Checked:
        def finish(result: proxflow.Result) -> Checked:
            return _finish(*continued(self.document, self.law, result, backend.settings), backend.settings)

        return await with_earlier_result(backend, owner, self.law, finish)


def check(document: dict[str, Any], limits: Limits) -> Checked | Unresolved:
    check_tables(document, limits)
    if waits_for_origin(document):
        return Unresolved(document, read_job_law(document))
    request = read_request(document, limits)
    if isinstance(request.initial, JobLaw):
        return Unresolved(document, request.initial)
    return _finish(document, request, limits)


def _finish(document: dict[str, Any], request: Request, limits: Limits) -> Checked:
    """The seed is fixed now, so that every attempt gives the same numbers."""
    request = request.seeded()
    proxflow.validate(request, limits)
    metadata = b"" if request.metadata is None else orjson.dumps(request.metadata)
    return Checked(request, NewJob(orjson.dumps(document | {"seed": request.seed}), metadata))
