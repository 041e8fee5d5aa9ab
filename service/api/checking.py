"""From a request to what a worker will read: validate it, resolve a `job` law, and fix the seed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import orjson

import proxflow
from api_schemas.dated import waits_for_origin
from api_schemas.initial import JobLaw
from api_schemas.request import Request
from proxflow.requests.counts import check_map_sizes
from proxflow.requests.reading import read_request
from service.api.backend import Backend
from service.api.job_law import Expected, with_earlier_result
from service.api.webhooks import checked_webhook
from service.settings import Settings
from worker.continuation import continued, inherited_axis, read_job_law
from worker.store.tickets import NewJob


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
        return await with_earlier_result(backend, owner, self.law, partial(self._finish, backend.settings))

    def _finish(self, settings: Settings, result: proxflow.Result) -> Checked:
        document, request = continued(self.document, self.law, result, settings)
        if not isinstance(result, Expected):
            return _finish(document, request, settings)
        # A worker copies the law. The axis is settled now, so that yet another job can be checked against this one.
        return _finish(self.document | inherited_axis(self.document, result), request, settings, (self.law.id,))


def check(document: dict[str, Any], settings: Settings) -> Checked | Unresolved:
    check_map_sizes(document, settings)
    if waits_for_origin(document):
        return Unresolved(document, read_job_law(document))
    request = read_request(document, settings)
    if isinstance(request.initial, JobLaw):
        return Unresolved(document, request.initial)
    return _finish(document, request, settings)


def _finish(document: dict[str, Any], request: Request, settings: Settings, needs: tuple[str, ...] = ()) -> Checked:
    """The seed is fixed now, so that every attempt gives the same numbers."""
    webhook = checked_webhook(request.webhook, settings)
    request = request.seeded()
    proxflow.validate(request, settings)
    metadata = b"" if request.metadata is None else orjson.dumps(request.metadata)
    return Checked(request, NewJob(orjson.dumps(document | {"seed": request.seed}), metadata, 0, webhook, needs))
