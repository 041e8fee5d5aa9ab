"""The parts of the OpenAPI document that FastAPI cannot infer, since bodies and problems are read by hand."""

from collections import defaultdict
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from api_schemas.batch import BatchProblem, BatchRequest
from api_schemas.job import JobProblem
from api_schemas.problem import Problem
from api_schemas.problem_types import PROBLEM_TYPES
from api_schemas.queries import DensityQuery
from api_schemas.request import Request
from service.api.problems import MEDIA_TYPE

DESCRIPTION = """\
Propagates probability densities through stochastic differential equations.

Submit a request to `POST /v1/jobs`. With `Prefer: wait=30` the reply carries the result; otherwise follow its
`Location`. An accepted job always ends as `succeeded`, `failed` or `canceled`. `POST /v1/batches` makes many
jobs in one call.

Every error is an RFC 9457 problem whose `type` is `urn:proxflow:<code>`. Later releases may add fields and
codes, so tolerate those that you do not know.
"""
JOB_ROUTE_PROBLEMS = (
    "unauthorized",
    "forbidden_origin",
    "forbidden_host",
    "invalid_request",
    "store_unavailable",
)
BODY_PROBLEMS = ("body_too_large", "unsupported_encoding", "limit_exceeded")
SUBMISSION_PROBLEMS = ("job_not_found", "idempotency_conflict", "queue_full", "storage_quota", "store_full")
NO_RESULT_PROBLEMS = ("job_not_found", "job_not_finished", "job_failed", "job_canceled", "unknown_format")
BINARY = {"schema": {"type": "string", "format": "binary"}}

_REFERENCE = "#/components/schemas/{model}"
_RETRY_AFTER = {"description": "Seconds to wait before trying again.", "schema": {"type": "integer"}}


def problems(*codes: str) -> dict[int | str, dict[str, Any]]:
    """The `responses` of a job route that can give these problems beside the usual ones."""
    return only_problems(*JOB_ROUTE_PROBLEMS, *codes)


def only_problems(*codes: str) -> dict[int | str, dict[str, Any]]:
    lines = defaultdict(list)
    conflict = BatchProblem if "batch_not_finished" in codes else JobProblem
    for code in codes:
        status, title = PROBLEM_TYPES[code]
        lines[status].append(f"`{code}`: {title}.")
    return {
        status: {
            "description": " ".join(lines[status]),
            "content": {MEDIA_TYPE: {"schema": refer(conflict if status == 409 else Problem)}},
        }
        | ({"headers": {"Retry-After": _RETRY_AFTER}} if status in (429, 503) else {})
        for status in sorted(lines)
    }


def accepted(description: str, *operations: str) -> dict[str, Any]:
    """The 202 of a submission, whose `id` these operations take."""
    return {
        "description": description,
        "headers": {"Location": {"description": "The path of what was made.", "schema": {"type": "string"}}},
        "links": {name: {"operationId": name, "parameters": {"id": "$response.body#/id"}} for name in operations},
    }


def json_body(schema: type[BaseModel], examples: dict[str, Any]) -> dict[str, Any]:
    """The `openapi_extra` of a route that reads this body."""
    content = {"schema": refer(schema), "examples": {name: {"value": one} for name, one in examples.items()}}
    return {"requestBody": {"required": True, "content": {"application/json": content}}}


def complete_document(app: FastAPI) -> None:
    """Makes the app's document hold the schemas that the functions above refer to."""
    infer = app.openapi

    def document() -> dict[str, Any]:
        if app.openapi_schema is None:
            _complete(infer())
        return infer()

    app.openapi = document  # type: ignore[method-assign]


def _complete(document: dict[str, Any]) -> None:
    models: tuple[type[BaseModel], ...] = (Request, BatchRequest, DensityQuery, JobProblem, BatchProblem, Problem)
    _, found = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
    schemas = found["$defs"] | document["components"]["schemas"]
    document["components"]["schemas"] = dict(sorted(schemas.items()))
    for path in document["paths"].values():
        for operation in path.values():
            if "security" in operation:
                operation["security"].append({})  # A service with no keys needs none.


def refer(schema: type[BaseModel]) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=schema.__name__)}
