"""The parts of the OpenAPI document that FastAPI cannot infer, since bodies and problems are read by hand."""

from collections import defaultdict
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from api_schemas.batch import Batch, BatchProblem, BatchRequest
from api_schemas.comparison import CompareQuery
from api_schemas.job import Job, JobProblem
from api_schemas.problem import Problem
from api_schemas.problem_types import PROBLEM_TYPES
from api_schemas.queries import DensityQuery
from api_schemas.request import Request
from service.api.problems import MEDIA_TYPE
from service.api.replies import CSV, JSON, NPZ
from service.api.reply_examples import EXAMPLES, problem_example

Responses = dict[int | str, dict[str, Any]]

DESCRIPTION = """\
Propagates probability densities through stochastic differential equations.

Submit a request to `POST /v1/jobs`. With `Prefer: wait=30` the reply carries the result; otherwise follow its
`Location`. An accepted job always ends as `succeeded`, `failed` or `canceled`. `POST /v1/batches` makes many
jobs in one call.

Every error is an RFC 9457 problem whose `type` is `urn:proxflow:<code>`. Later releases may add fields and
codes, so tolerate those that you do not know.

Any call may carry `X-Request-Id`, which is echoed, and `traceparent`. Both go into the log lines of its jobs.
"""
JOB_ROUTE_PROBLEMS = (
    "unauthorized",
    "forbidden_origin",
    "forbidden_host",
    "invalid_request",
    "store_unavailable",
)
BODY_PROBLEMS = ("body_timeout", "body_too_large", "unsupported_encoding", "limit_exceeded", "service_busy")
SUBMISSION_PROBLEMS = ("job_not_found", "idempotency_conflict", "queue_full", "storage_quota", "store_full")
NO_RESULT_PROBLEMS = (
    "job_not_found",
    "job_not_finished",
    "job_failed",
    "job_canceled",
    "unknown_format",
    "service_busy",
)
BINARY = {"schema": {"type": "string", "format": "binary"}}
NPZ_FILE: Responses = {200: {"description": "An NPZ file.", "content": {NPZ: BINARY}}}
CSV_FILE: Responses = {200: {"description": "A CSV file.", "content": {CSV: {"schema": {"type": "string"}}}}}

_REFERENCE = "#/components/schemas/{model}"
_RETRY_AFTER = {"description": "Seconds to wait before trying again.", "schema": {"type": "integer"}}


def problems(*codes: str) -> Responses:
    """The `responses` of a job route that can give these problems beside the usual ones."""
    return only_problems(*JOB_ROUTE_PROBLEMS, *codes)


def only_problems(*codes: str) -> Responses:
    by_status = defaultdict(list)
    for code in dict.fromkeys(codes):
        by_status[PROBLEM_TYPES[code][0]].append(code)
    return {status: _problem_reply(status, by_status[status]) for status in sorted(by_status)}


def _problem_reply(status: int, codes: list[str]) -> dict[str, Any]:
    schema = BatchProblem if "batch_not_finished" in codes else JobProblem if status == 409 else Problem
    return {
        "description": " ".join(f"`{code}`: {PROBLEM_TYPES[code][1]}." for code in codes),
        "content": {MEDIA_TYPE: {"schema": refer(schema), "examples": {code: {} for code in codes}}},
    } | ({"headers": {"Retry-After": _RETRY_AFTER}} if status in (429, 503) else {})


def accepted(description: str, *operations: str) -> dict[str, Any]:
    """The 202 of a submission, whose `id` these operations take."""
    return {
        "description": description,
        "headers": {"Location": {"description": "The path of what was made.", "schema": {"type": "string"}}},
        "links": {name: {"operationId": name, "parameters": {"id": "$response.body#/id"}} for name in operations},
    }


def json_of(description: str, *schemas: type[BaseModel]) -> Responses:
    """The 200 of a route that gives one of these, which are also parts of a request."""
    schema = refer(schemas[0]) if len(schemas) == 1 else {"oneOf": [refer(one) for one in schemas]}
    return {200: {"description": description, "content": {JSON: {"schema": schema}}}}


def json_body(schema: type[BaseModel], examples: dict[str, Any]) -> dict[str, Any]:
    """The `openapi_extra` of a route that reads this body."""
    content = {"schema": refer(schema), "examples": {name: {"value": one} for name, one in examples.items()}}
    return {"requestBody": {"required": True, "content": {JSON: content}}}


def complete_document(app: FastAPI) -> None:
    """Makes the app's document hold the schemas that the functions above refer to."""
    infer = app.openapi

    def document() -> dict[str, Any]:
        if app.openapi_schema is None:
            _complete(infer())
        return infer()

    app.openapi = document  # type: ignore[method-assign]


def _complete(document: dict[str, Any]) -> None:
    models: tuple[type[BaseModel], ...] = (
        Request,
        BatchRequest,
        CompareQuery,
        DensityQuery,
        JobProblem,
        BatchProblem,
        Problem,
    )
    _, found = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
    schemas = found["$defs"] | document["components"]["schemas"]
    schemas["ResultBody"]["required"] = ["warnings"]  # `?fields=` can leave out any other.
    document["components"]["schemas"] = dict(sorted(schemas.items()))
    document["webhooks"] = {"job_ended": _webhook(Job), "batch_ended": _webhook(Batch)}
    for path in document["paths"].values():
        for operation in path.values():
            for reply in operation["responses"].values():
                _add_examples(reply.get("content", {}))
            if "security" in operation:
                operation["security"].append({})  # A service with no keys needs none.


def _webhook(schema: type[BaseModel]) -> dict[str, Any]:
    names = ("webhook-id", "webhook-timestamp", "webhook-signature")
    operation = {
        "description": "Sent at least once to the `webhook` that was given, and signed as Standard Webhooks says.",
        "parameters": [
            {"name": name, "in": "header", "required": True, "schema": {"type": "string"}} for name in names
        ],
        "responses": {"2XX": {"description": "Taken."}, "410": {"description": "Not wanted. Any other is retried."}},
    }
    return {"post": operation | json_body(schema, {})}


def _add_examples(content: dict[str, Any]) -> None:
    """They are added last, because FastAPI would drop their nulls."""
    if codes := content.get(MEDIA_TYPE, {}).get("examples"):
        content[MEDIA_TYPE]["examples"] = {code: {"value": problem_example(code)} for code in codes}
    if examples := EXAMPLES.get(content.get(JSON, {}).get("schema", {}).get("$ref", "").rpartition("/")[2]):
        content[JSON]["examples"] = {name: {"value": example} for name, example in examples.items()}


def refer(schema: type[BaseModel]) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=schema.__name__)}
