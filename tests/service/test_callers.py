"""What another team's service needs: its own state, small replies, chains of jobs, and its requests back."""

import uuid

import numpy as np
import pytest

import proxflow
from tests.service.support import (
    DIVERGING,
    ENDLESS,
    FITTED,
    TINY,
    WAIT,
    assert_same_numbers,
    cancel,
    fetch,
    reach,
    refusal,
    solve,
    submit,
    submit_batch,
)

ROOTED = {
    "model": {"type": "sde", "states": ["r"], "drift": ["1 - r"], "diffusion": ["0.8*sqrt(r)"]},
    "initial": {"mean": 1, "covariance": 0},
    "times": [1],
    "ensemble": 2000,
    "seed": 1,
}


def after(job, request=TINY, law=None, **changes):
    return request | {"initial": {"type": "job", "id": job["id"]} | (law or {}), "times": [2]} | changes


@pytest.fixture(scope="module")
def done(http):
    return solve(http, FITTED)


@pytest.fixture
def endless(http):
    job = submit(http, ENDLESS)
    yield job
    cancel(http, job)


def test_the_kept_law_is_the_librarys_and_goes_on_as_the_job_would(http, done):
    law = http.get(f"/v1/jobs/{done['id']}/initial", params={"time": 0.5}).json()
    assert law == fetch(http, done).as_initial(0.5)
    kept = solve(http, TINY | {"initial": law, "start_time": 0.5, "times": [2]})
    assert_same_numbers(kept["result"], solve(http, after(done, law={"time": 0.5}))["result"])
    refusal(http.get(f"/v1/jobs/{done['id']}/initial?time=0.7"), "invalid_request", "/time")
    refusal(http.get(f"/v1/jobs/{done['id']}/initial?max_components=0"), "invalid_request", "/max_components")


def test_a_merged_law_keeps_its_mean_and_stays_clear_of_an_edge(http):
    path = f"/v1/jobs/{submit(http, ROOTED)['id']}/initial"
    whole, few = (http.get(path, params=query, headers=WAIT).json() for query in ({}, {"max_components": 3}))
    assert len(few["weights"]) <= 3 < len(whole["weights"])
    assert np.dot(few["weights"], few["means"]) == pytest.approx(np.dot(whole["weights"], whole["means"]))
    solve(http, ROOTED | {"initial": few, "start_time": 1, "times": [1.1], "method": "samples"})


def test_a_request_that_is_read_back_gives_the_same_numbers(http, done):
    unseeded = {name: value for name, value in after(done).items() if name != "seed"}
    for id in (submit(http, unseeded)["id"], submit_batch(http, unseeded, [{}, {}])["jobs"][1]):
        result, request = fetch(http, {"id": id}), http.get(f"/v1/jobs/{id}/request").json()
        assert_same_numbers(fetch(http, submit(http, request)), result)
        assert_same_numbers(proxflow.propagate(request), result)


def test_validating_answers_as_a_submission_would_and_stores_nothing(http, done):
    mark = uuid.uuid4().hex
    assert http.post("/v1/validate", json=after(done, metadata={"mark": mark})).status_code == 204
    assert http.get("/v1/jobs", params={"metadata.mark": mark}).json()["jobs"] == []
    hooked = TINY | {"webhook": str(http.base_url)}
    for bad in ({}, TINY | {"particle": 1}, TINY | {"ensemble": 10**8}, after(done, times=[0.5]), hooked):
        checked, submitted = (http.post(path, json=bad) for path in ("/v1/validate", "/v1/jobs"))
        assert (checked.status_code, checked.json()) == (422, submitted.json())
    assert "Webhooks are off" in refusal(checked, "invalid_request", "/webhook")


def test_every_json_result_can_be_cut_down_to_some_fields(http, done):
    query = {"fields": "mean, log_density"}
    batch = submit_batch(http, FITTED, [{"seed": 1}, {"seed": 1}], headers=WAIT)
    results = [
        solve(http, FITTED, params=query)["result"],
        http.get(f"/v1/jobs/{done['id']}", params=query, headers=WAIT).json()["result"],
        http.get(f"/v1/jobs/{submit(http, FITTED)['id']}/result", params=query, headers=WAIT).json(),
        *(item["result"] for item in http.get(f"/v1/batches/{batch['id']}/results", params=query).json()["items"]),
    ]
    assert results == [{name: done["result"][name] for name in ("mean", "log_density", "warnings")}] * 5
    reply = http.post("/v1/jobs", json=TINY, params={"fields": "maen,covarience"})
    assert "'maen' is not a field" in refusal(reply, "invalid_request", "/fields")
    refusal(http.get(f"/v1/jobs/{done['id']}/result?format=csv&fields=mean"), "invalid_request", "/fields")


def test_jobs_are_found_by_their_metadata(http):
    run = f"é & {uuid.uuid4().hex}"
    ids = submit_batch(http, TINY | {"metadata": {"run.id": run}}, [{"metadata": {"n": n}} for n in "aab"])["jobs"]

    def found(**more):
        return [job["id"] for job in http.get("/v1/jobs", params={"metadata.run.id": run} | more).json()["jobs"]]

    assert (found(), found(**{"metadata.n": "a"}), found(**{"metadata.n": ""})) == (ids[::-1], ids[1::-1], [])
    refusal(http.get(f"/v1/jobs/{ids[0]}?metadata.n=a"), "invalid_request", "/metadata.n")


@pytest.mark.parametrize(
    ("route", "accepted", "used"),
    [
        ("result", "br, gzip", "gzip"),
        ("result.csv", "gzip;q=0.5", "gzip"),
        ("result", "gzip;q=0, identity", None),
        ("result", "identity", None),
        ("result.npz", "gzip", None),
    ],
)
def test_text_is_compressed_where_that_is_accepted(http, done, route, accepted, used):
    path = f"/v1/jobs/{done['id']}/{route}"
    reply, plain = (http.get(path, headers={"Accept-Encoding": one}) for one in (accepted, ""))
    assert (reply.headers.get("content-encoding"), reply.content) == (used, plain.content)
    assert (reply.num_bytes_downloaded < 0.6 * len(plain.content)) == bool(used)


def test_a_job_that_waits_takes_no_worker_and_fails_with_the_one_before(http, endless):
    second = submit(http, after(endless, times=[401]))
    batch = submit_batch(http, TINY, [{}])
    third = submit(http, after(second, times=[402]))
    assert http.get(f"/v1/batches/{batch['id']}", headers=WAIT).json()["counts"]["succeeded"] == 1
    assert reach(http, second, status="queued")["attempts"] == 0
    cancel(http, endless)
    assert reach(http, second, status="failed")["error"]["type"] == "urn:proxflow:dependency_failed"
    assert f"{second['id']}, which failed" in reach(http, third, status="failed")["error"]["detail"]
    failed = submit(http, DIVERGING, headers=WAIT)
    assert "failed" in refusal(http.post("/v1/jobs", json=after(failed)), "invalid_request", "/initial/id")


@pytest.mark.parametrize(
    ("changes", "pointer"),
    [
        ({"times": [399]}, "/times/0"),
        ({"start_time": 1}, "/start_time"),
        ({"law": {"time": 3}}, "/initial/time"),
        ({"ensemble": 10**8}, "/ensemble"),
        ({"model": TINY["model"] | {"drift": ["-x", "-z"]}}, "/model/drift/1"),
        ({"model": TINY["model"] | {"states": ["x", "y", "z"], "drift": [0, 0, 0]}}, "/initial/add"),
    ],
)
def test_a_job_that_would_wait_is_checked_at_once(http, endless, changes, pointer):
    reply = http.post("/v1/jobs", json=after(endless, **{"times": [401]} | changes))
    assert (reply.status_code, reply.json()["errors"][0]["pointer"]) == (422, pointer)


def test_metrics_come_in_the_version_that_was_asked_for(http):
    for kind in (
        "text/plain; version=0.0.4",
        "text/plain; version=1.0.0",
        "application/openmetrics-text; version=1.0.0",
    ):
        reply = http.get("/metrics", headers={"Accept": kind})
        assert reply.headers["content-type"].startswith(kind)
        assert reply.text.count("# EOF") == ("openmetrics" in kind)
