"""Submitting, following, cancelling, deleting and repeating jobs."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest

import proxflow
from service.api.waiting import preferred_wait
from tests.service.support import (
    DIVERGING,
    ENDLESS,
    TINY,
    WAIT,
    assert_same_numbers,
    cancel,
    eventually,
    fetch,
    metric,
    reach,
    refusal,
    solve,
    submit,
)

UNSEEDED = {name: value for name, value in TINY.items() if name != "seed"}


@pytest.fixture
def key():
    return {"Idempotency-Key": str(uuid.uuid4())}


def test_a_job_goes_from_queued_to_the_librarys_own_result(http):
    reply = http.post("/v1/jobs", json=TINY)
    job = reply.json()
    assert reply.status_code == 202 and reply.headers["location"] == f"/v1/jobs/{job['id']}"
    assert job == {"id": job["id"], "status": "queued", "progress": 0, "attempts": 0} | {
        "created_at": job["created_at"],
        **dict.fromkeys(["error", "started_at", "finished_at", "expires_at"]),
    }

    done = reach(http, job, status="succeeded")
    assert done.keys() == job.keys() and (done["progress"], done["attempts"]) == (1, 1)
    stamps = [done[f"{event}_at"] for event in ("created", "started", "finished", "expires")]
    created, started, finished, expires = map(datetime.fromisoformat, stamps)
    assert all(stamp.endswith("Z") for stamp in stamps)
    assert created <= started <= finished == expires - timedelta(hours=24)
    assert_same_numbers(fetch(http, job), proxflow.propagate(TINY))


def test_prefer_wait_carries_the_result_on_both_routes(http):
    job = solve(http, TINY)
    again = http.get(f"/v1/jobs/{job['id']}", headers={"Prefer": "wait=500"})
    assert again.json() == job and again.headers["preference-applied"] == "wait=60"
    assert job["result"] == http.get(f"/v1/jobs/{job['id']}/result").json()


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("wait=5", 5),
        ('respond-async, WAIT = "7"; note', 7),
        ("wait=0.5,handling=lenient", 0.5),
        ("wait=" + "9" * 5000, 60),
        *((unreadable, None) for unreadable in (None, "wait", "wait=-1", "wait=soon", "await=3")),
    ],
    ids=lambda value: str(value)[:20],
)
def test_prefer_is_read_as_the_rfc_has_it(header, seconds):
    assert preferred_wait(header, 60) == seconds


def test_a_drawn_seed_is_reported_and_reproduces_the_job(http):
    first, second = solve(http, UNSEEDED), solve(http, UNSEEDED)
    seed = first["result"]["settings"]["seed"]
    assert seed != second["result"]["settings"]["seed"]
    assert solve(http, UNSEEDED | {"seed": seed})["result"]["points"] == first["result"]["points"]


def test_a_running_job_shows_progress_has_no_result_and_can_be_canceled(http):
    job = submit(http, ENDLESS, headers={"Prefer": "wait=0.2"})
    path = f"/v1/jobs/{job['id']}"
    assert job["status"] in ("queued", "running") and "result" not in job
    eventually(lambda: http.get(path).json()["progress"] > 0)
    for reply in (http.get(f"{path}/result"), http.delete(path)):
        assert "running" in refusal(reply, "job_not_finished")

    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(http.get, f"{path}/result", headers=WAIT)
        canceled = cancel(http, job)
        refusal(waiter.result(), "job_canceled")
    assert canceled["status"] == "canceled" and canceled["error"] is None
    assert cancel(http, job) == canceled


def test_cancelling_frees_the_workers_and_a_canceled_queued_job_never_runs(http):
    running = [reach(http, submit(http, ENDLESS), status="running") for _ in range(2)]
    queued = submit(http, ENDLESS)
    for job in (queued, *running):
        cancel(http, job)
    solve(http, TINY)
    assert reach(http, queued, status="canceled")["attempts"] == 0


def test_cancelling_an_ended_job_changes_nothing_and_deleting_removes_it(http):
    job = solve(http, TINY)
    path = f"/v1/jobs/{job['id']}"
    assert cancel(http, job) | {"result": job["result"]} == job
    assert http.delete(path).status_code == 204
    for reply in (http.get(path), http.get(f"{path}/result"), http.delete(path), http.post(f"{path}/cancel")):
        refusal(reply, "job_not_found")


def test_a_diverging_job_fails_with_its_reason_and_harms_no_other(http):
    job = submit(http, DIVERGING, headers=WAIT)
    assert (job["status"], job["attempts"], job["error"]["type"]) == ("failed", 1, "urn:proxflow:diverged")
    assert "tamed" in job["error"]["detail"] and "result" not in job
    reply = http.get(f"/v1/jobs/{job['id']}/result")
    assert job["error"]["detail"] in refusal(reply, "job_failed")
    assert reply.json()["job"] == job
    solve(http, TINY)


def test_a_job_with_a_short_ttl_expires_and_frees_its_key(http, key):
    job = submit(http, TINY, params={"ttl": 0.2}, headers=key)
    eventually(lambda: http.get(f"/v1/jobs/{job['id']}").status_code == 404)
    assert job["id"] not in [listed["id"] for listed in http.get("/v1/jobs").json()["jobs"]]
    assert submit(http, TINY, headers=key)["id"] != job["id"]


@pytest.mark.parametrize("ttl", ["0", "-1", "nan", "soon"])
def test_a_ttl_must_be_a_positive_number(http, ttl):
    refusal(http.post("/v1/jobs", json=TINY, params={"ttl": ttl}), "invalid_request", "/ttl")


def test_a_repeat_returns_the_first_job_however_its_body_is_laid_out(http, key):
    first = submit(http, UNSEEDED, headers=key | WAIT)
    body = json.dumps(UNSEEDED, indent=2, sort_keys=True).encode("utf-16")
    again = http.post("/v1/jobs", content=body, headers=key | WAIT)
    assert again.status_code == 202 and again.json() == first


@pytest.mark.parametrize("change", [{"seed": 2}, {"times": "never"}])
def test_a_key_with_another_body_is_refused(http, key, change):
    job = submit(http, TINY, headers=key)
    assert job["id"] in refusal(http.post("/v1/jobs", json=TINY | change, headers=key), "idempotency_conflict")


def test_a_refused_request_does_not_use_up_its_key(http, key):
    refusal(http.post("/v1/jobs", json=TINY | {"times": []}, headers=key), "invalid_request", "/times")
    assert submit(http, TINY, headers=key | WAIT)["status"] == "succeeded"


def test_concurrent_repeats_make_one_job(http, key):
    before = metric(http, "proxflow_jobs_submitted_total")
    with ThreadPoolExecutor(16) as pool:
        jobs = list(pool.map(lambda _: submit(http, UNSEEDED, headers=key | WAIT), range(16)))
    assert all(job == jobs[0] for job in jobs) and jobs[0]["status"] == "succeeded"
    assert metric(http, "proxflow_jobs_submitted_total") == before + 1


def test_metrics_count_jobs_and_requests(http):
    series = [
        ("proxflow_jobs_ended_total", {"status": "failed"}),
        ("proxflow_jobs", {"status": "failed"}),
        ("proxflow_job_run_seconds_count", {}),
        ("proxflow_job_wait_seconds_bucket", {"le": "+Inf"}),
        ("proxflow_http_request_seconds_count", {"operation": "submit_job", "status": "202"}),
    ]
    solve(http, TINY)
    eventually(lambda: metric(http, "proxflow_jobs", status="running") + metric(http, "proxflow_queue_depth") == 0)
    before = [metric(http, name, **labels) for name, labels in series]
    submit(http, DIVERGING, headers=WAIT)
    assert [metric(http, name, **labels) - 1 for name, labels in series] == before
    assert metric(http, "proxflow_workers") == http.get("/readyz").json()["workers"] == 1
