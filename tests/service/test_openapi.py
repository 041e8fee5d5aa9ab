"""The OpenAPI document: good enough to generate a client from, and true of the running service."""

import json
import re

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, reject, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.core.errors import UnsupportedSchema
from schemathesis.specs.openapi import checks

from tests.service.support import FITTED, TINY, WAIT, solve, submit_batch

WITH_TYPED_INPUT = ("submit_job", "list_jobs", "get_result_csv", "get_density", "get_marginal", "get_plot")
WITH_TYPED_INPUT += ("submit_batch", "get_batch_results", "get_batch_results_npz", "get_batch_results_csv")
WITH_TYPED_INPUT += ("get_initial",)
# Schemathesis cannot negate its body.
WITH_A_UNION = ("compare_job",)
WITH_A_NAME_ONLY = ("get_job", "cancel_job", "delete_job", "get_example", "get_batch", "cancel_batch", "delete_batch")
WITH_A_NAME_ONLY += ("get_result", "get_result_npz", "get_request")
WITH_THE_BODY_OF_A_JOB = ("validate_request",)
WITH_NO_INPUT = ("list_examples", "get_health", "get_readiness", "get_metrics")
# A request can fit the schema and still be wrong, as with an undeclared name, so acceptance is not checked.
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
    checks.negative_data_rejection,
]


@pytest.fixture(scope="module")
def document(http):
    return http.get("/openapi.json").json()


@pytest.fixture(scope="module")
def live_schema(service_url):
    return schemathesis.openapi.from_url(f"{service_url}/openapi.json")


@pytest.fixture(scope="module")
def finished(http):
    """For each route that reads results, the id of something that has some."""
    batch = submit_batch(http, TINY | {"particles": 2}, [{"metadata": {"a": "b"}}, {}], headers=WAIT)["id"]
    job, names = solve(http, FITTED)["id"], (*WITH_TYPED_INPUT, *WITH_A_UNION, *WITH_A_NAME_ONLY)
    readers = ("get_result", "get_density", "get_marginal", "get_initial", "get_request", "compare_job")
    jobs = {name: job for name in names if name.startswith(readers)}
    return jobs | {name: batch for name in names if name.startswith("get_batch")}


@pytest.mark.parametrize(
    ("name", "mode"),
    [(name, mode) for name in WITH_TYPED_INPUT for mode in GenerationMode]
    + [(name, GenerationMode.POSITIVE) for name in (*WITH_A_UNION, *WITH_A_NAME_ONLY)],
)
@settings(
    max_examples=6,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_generated_requests_get_documented_replies(http, live_schema, finished, name, mode, data):
    # A made-up id only ever gets a 404, so the routes that read a result are given a real one.
    fixed = {"path_parameters": {"id": finished[name]}} if name in finished else {}
    try:
        case = data.draw(live_schema.find_operation_by_id(name).as_strategy(mode, **fixed))
    except UnsupportedSchema:
        reject()  # It cannot negate a union of objects within a map, which a few draws ask for.
    if name.startswith("submit") and case.headers:
        case.headers.pop("Prefer", None)
    reply = case.call(timeout=90)
    if reply.status_code == 202:
        http.post(f"{case.path}/{reply.json()['id']}/cancel").raise_for_status()
    case.validate_response(reply, checks=CHECKS)


def test_every_operation_has_a_stable_id_a_description_and_typed_replies(document):
    operations = [operation for path in document["paths"].values() for operation in path.values()]
    ids = {operation["operationId"] for operation in operations}
    assert ids == {
        *WITH_TYPED_INPUT,
        *WITH_A_UNION,
        *WITH_A_NAME_ONLY,
        *WITH_THE_BODY_OF_A_JOB,
        *WITH_NO_INPUT,
    }
    for operation in operations:
        assert operation["description"]
        for status, reply in operation["responses"].items():
            assert status == "204" or all(media["schema"] for media in reply["content"].values())
            assert int(status) < 400 or list(reply["content"]) == ["application/problem+json"]


def test_every_reference_resolves_and_no_internal_name_leaks(document):
    text = json.dumps(document)
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', text)) == set(document["components"]["schemas"])
    assert "\\u0000" not in text


def test_the_docs_page_needs_no_cdn_and_its_first_examples_run_as_shown(http, document, live_schema):
    page = http.get("/docs").text
    for address in re.findall(r'(?:src|href)="([^"]+)"', page):
        assert address.startswith("/") and http.get(address).status_code == 200

    def shown(path):
        examples = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]["examples"]
        return next(iter(examples.values()))["value"]

    reply = http.post("/v1/jobs", json=shown("/v1/jobs"), headers=WAIT)
    live_schema["/v1/jobs"]["POST"].validate_response(reply)
    assert reply.json()["status"] == "succeeded"
    density = http.post(f"{reply.headers['location']}/density", json=shown("/v1/jobs/{id}/density"))
    assert len(density.json()["log_density"]) == 2
    reply = http.post("/v1/batches", json=shown("/v1/batches"), headers=WAIT)
    live_schema["/v1/batches"]["POST"].validate_response(reply)
    assert reply.json()["counts"]["succeeded"] == 2
