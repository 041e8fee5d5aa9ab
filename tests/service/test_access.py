"""API keys, each key's own jobs and lists, and the refusal of foreign sites."""

import pytest
from starlette.datastructures import Headers

from service.api.access import SiteGuard
from service.settings import Settings
from tests.service.support import DIVERGING, KEYS, PARTNER, TINY, WAIT, eventually, refusal, solve, submit, submit_batch


def job_routes(http, id, root="/v1/jobs"):
    """A valid call of every route of one job or batch that the OpenAPI document lists."""
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        for method in methods if path.startswith(root + "/{id}") else ():
            query = {"state": "x"} if path.endswith("marginal") else {}
            body = {"with": {"job": id}} if path.endswith("compare") else {"points": [[0, 0]]}
            yield {"method": method, "url": path.format(id=id), "params": query, "json": body}


@pytest.mark.parametrize("header", [None, "Bearer wrong", "Bearer", f"Basic {KEYS['first']}", b"Bearer cl\xe9"])
def test_job_routes_need_a_valid_key(keyed, header):
    calls = [
        *job_routes(keyed.nobody, "any"),
        *({"method": verb, "url": "/v1/jobs"} for verb in ("GET", "POST")),
        {"method": "POST", "url": "/v1/validate"},
        *job_routes(keyed.nobody, "any", "/v1/batches"),
        {"method": "POST", "url": "/v1/batches"},
    ]
    assert len(calls) == 22
    for call in calls:
        reply = keyed.nobody.request(**call, headers={"Authorization": header} if header else {})
        refusal(reply, "unauthorized")
        assert reply.headers["www-authenticate"] == "Bearer"


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/metrics", "/docs", "/v1/examples"])
def test_other_routes_need_none(keyed, path):
    assert keyed.nobody.get(path).status_code == 200


def test_one_key_cannot_compare_with_another_s_job(keyed):
    mine, theirs = solve(keyed.first, TINY), solve(keyed.second, TINY)
    refusal(keyed.first.post(f"/v1/jobs/{mine['id']}/compare", json={"with": {"job": theirs["id"]}}), "job_not_found")


def test_another_keys_job_looks_like_no_job(keyed):
    job = solve(keyed.first, TINY)
    missing = keyed.second.get("/v1/jobs/none").json()
    for call in job_routes(keyed.second, job["id"]):
        assert keyed.second.request(**call).json() == missing
    continued = TINY | {"initial": {"type": "job", "id": job["id"]}, "times": [2]}
    refusal(keyed.second.post("/v1/jobs", json=continued), "job_not_found", "/initial/id")
    assert job["id"] not in keyed.second.get("/v1/jobs").text
    solve(keyed.first, continued)


def test_another_keys_batch_looks_like_no_batch(keyed):
    key = WAIT | {"Idempotency-Key": "batch-1"}
    batch = submit_batch(keyed.first, TINY, [{"metadata": {"note": "private words"}}], headers=key)
    for call in job_routes(keyed.second, batch["id"], "/v1/batches"):
        refusal(keyed.second.request(**call), "batch_not_found")
    refusal(keyed.second.get(f"/v1/jobs/{batch['jobs'][0]}"), "job_not_found")
    assert submit_batch(keyed.second, TINY, [{}], headers=key)["id"] != batch["id"]
    log = keyed.launcher.log.read_text()
    assert f"batch={batch['id']} accepted" in log and "private words" not in log


def test_idempotency_keys_belong_to_their_api_key(keyed):
    key = {"Idempotency-Key": "step-1"}
    assert submit(keyed.first, TINY, headers=key)["id"] != submit(keyed.second, TINY, headers=key)["id"]


def test_the_list_pages_newest_first_while_jobs_come_and_go(keyed):
    http = keyed.lister
    assert http.get("/v1/jobs").json() == {"jobs": [], "next_page_token": None}
    ids = [submit(http, request, headers=WAIT)["id"] for request in (TINY, DIVERGING, TINY, TINY, DIVERGING)]

    def page(**query):
        body = http.get("/v1/jobs", params=query).json()
        return [job["id"] for job in body["jobs"]], body["next_page_token"]

    assert page(status="failed", page_size=2) == ([ids[4], ids[1]], None)
    first, token = page(page_size=2)
    http.delete(f"/v1/jobs/{first[-1]}")
    submit(http, TINY)
    second, token = page(page_size=2, page_token=token)
    third, token = page(page_size=2, page_token=token)
    assert (first + second + third, token) == (ids[::-1], None)
    for name, value in (("status", "done"), ("page_size", 0), ("page_token", "next")):
        refusal(http.get("/v1/jobs", params={name: value}), "invalid_request", f"/{name}")


def test_logs_carry_the_job_id_and_neither_logs_nor_the_store_a_key(keyed):
    job = solve(keyed.first, TINY)
    for event in ("accepted", "started", "succeeded"):
        eventually(lambda event=event: f"job={job['id']} {event}" in keyed.launcher.log.read_text())
    written = b"".join(path.read_bytes() for path in keyed.directory.rglob("*") if path.is_file())
    assert job["id"].encode() in written and b"3f9c2b7e41d8" not in written


@pytest.mark.parametrize("origin", ["https://other.example", "null", "http://127.0.0.1:1"])
def test_a_foreign_origin_is_refused_with_or_without_keys(http, keyed, origin):
    for client in (http, keyed.first):
        refusal(client.post("/v1/jobs", json=TINY, headers={"Origin": origin}), "forbidden_origin")


def test_the_services_own_page_and_a_listed_origin_may_call(http, service_url, keyed):
    submit(http, TINY, headers={"Origin": service_url})
    asked = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,prefer",
    }
    preflight = keyed.nobody.options("/v1/jobs", headers={"Origin": PARTNER} | asked)
    reply = keyed.first.post("/v1/jobs", json=TINY, headers={"Origin": PARTNER})
    assert (preflight.status_code, reply.status_code) == (200, 202)
    assert reply.headers["access-control-allow-origin"] == PARTNER


@pytest.mark.parametrize("host", ["other.example", "localhost.other.example:8000", "192.0.2.1", "[broken"])
def test_a_foreign_host_is_refused_only_while_there_are_no_keys(http, keyed, host):
    refusal(http.get("/v1/jobs", headers={"Host": host}), "forbidden_host")
    assert keyed.first.get("/v1/jobs", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize("host", ["localhost:8000", "LOCALHOST", "[::1]:8000"])
def test_loopback_names_are_the_services_own(http, host):
    assert http.get("/v1/jobs", headers={"Host": host}).status_code == 200


def test_an_open_service_answers_to_addresses_and_listed_names_only():
    guard = SiteGuard(None, Settings(allow_unauthenticated=True, allowed_hosts="Solver.Example:8000"))
    hosts = ("192.0.2.1:8000", "solver.example", "other.example")
    assert [guard.refusal(Headers({"host": host})) is None for host in hosts] == [True, True, False]
