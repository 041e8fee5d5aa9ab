"""Each limit is a setting, and passing it gets a refusal with the figure and the limit."""

import pytest

from benchmarks.deadlines import exploding_request
from benchmarks.serving import serving
from tests.service.support import (
    ENDLESS,
    FITTED,
    TINY,
    WAIT,
    cancel,
    connect,
    reach,
    refusal,
    solve,
    submit,
    submit_batch,
)

LIMITS = {
    "max_body_bytes": 100_000,
    "max_body_values": 20_000,
    "max_states": 3,
    "max_expression_length": 500,
    "max_expression_depth": 20,
    "max_times": 10,
    "max_ensemble": 50_000,
    "max_stepwise_particles": 100,
    "max_work": 5e11,
    "max_result_bytes": 1_000_000,
    "max_density_work": 1000,
    "max_queued_jobs": 2,
    "max_stored_bytes": 2_000_000,
    "max_job_seconds": 3,
    "max_wait_seconds": 50,
    "result_ttl_seconds": 600,
}


@pytest.fixture(scope="module")
def tight():
    env = {f"PROXFLOW_{name.upper()}": value for name, value in LIMITS.items()}
    with serving(1, env) as url, connect(url) as client:
        yield client


def with_potential(potential, states=("x", "y"), **changes):
    model = {"type": "gradient", "states": list(states), "potential": potential, "beta": 1}
    return TINY | {"model": model, "initial": {"mean": [0] * len(states), "covariance": 1}} | changes


@pytest.mark.parametrize(
    ("request_", "limit"),
    [
        (with_potential("a^2", states="abcd"), "3"),
        (with_potential("x^2" + " " * 500), "500"),
        (with_potential("sin(" * 30 + "x" + ")" * 30), "20"),
        (TINY | {"times": list(range(11))}, "10"),
        (TINY | {"ensemble": 50_001}, "50,000"),
        (with_potential("x^2 + y^2", method="stepwise", particles=200), "100"),
        (ENDLESS | {"step": 1e-5}, "5e+11"),
        (TINY | {"particles": 50_000, "ensemble": 50_000}, "limit"),
    ],
    ids=["states", "length", "depth", "times", "ensemble", "stepwise", "work", "result"],
)
def test_a_request_past_a_limit_is_refused_on_submission(tight, request_, limit):
    assert limit in refusal(tight.post("/v1/jobs", json=request_), "limit_exceeded")


@pytest.mark.parametrize("potential", ["9^9^9^9 * x", "x * exp(exp(1000))", "x + 1/0"])
def test_a_constant_that_is_not_finite_is_refused(http, potential):
    refusal(http.post("/v1/jobs", json=with_potential(potential)), "invalid_request", "/model/potential")


def test_an_expression_that_explodes_when_differentiated_is_refused(http):
    assert "150,000" in refusal(http.post("/v1/jobs", json=exploding_request()), "limit_exceeded")


def test_a_body_is_limited_whether_or_not_it_declares_its_length(tight):
    spaces = b" " * 60_000
    assert "120,000 bytes" in refusal(tight.post("/v1/jobs", content=2 * spaces), "body_too_large")
    assert "100,000" in refusal(tight.post("/v1/jobs", content=iter([spaces] * 2)), "body_too_large")
    assert "20,000" in refusal(tight.post("/v1/jobs", json={"times": [0] * 21_000}), "body_too_large")


def test_ttl_wait_and_density_points_are_limited(tight):
    refusal(tight.post("/v1/jobs", json=TINY, params={"ttl": 601}), "limit_exceeded", "/ttl")
    reply = tight.post("/v1/jobs", json=FITTED, headers=WAIT)
    assert reply.headers["preference-applied"] == "wait=50"
    reply = tight.post(f"{reply.headers['location']}/density", json={"points": [[0, 0]] * 501})
    refusal(reply, "limit_exceeded", "/points")


def test_a_full_queue_gets_429_but_a_repeat_still_gets_its_job(tight):
    key = {"Idempotency-Key": "in the queue"}
    blocker = reach(tight, submit(tight, ENDLESS), status="running")
    queued = [submit(tight, TINY, headers=key), submit(tight, TINY)]

    reply = tight.post("/v1/jobs", json=TINY)
    assert "the limit is 2" in refusal(reply, "queue_full") and int(reply.headers["retry-after"]) > 0
    assert submit(tight, TINY, headers=key)["id"] == queued[0]["id"]
    batch = submit_batch(tight, TINY, [{}, {}], headers=key)
    refusal(tight.post("/v1/batches", json={"request": TINY, "items": [{}]}), "queue_full")
    refusal(tight.post("/v1/batches", json={"request": TINY, "items": [{}] * 3}), "limit_exceeded", "/items")
    assert submit_batch(tight, TINY, [{}, {}], headers=key)["id"] == batch["id"]
    tight.post(f"/v1/batches/{batch['id']}/cancel")
    cancel(tight, blocker)
    for job in queued:
        reach(tight, job, status="succeeded")


def test_a_full_store_gets_429_until_a_job_is_deleted(tight):
    large, ids = TINY | {"particles": 12_000, "ensemble": 12_000}, []
    while (reply := tight.post("/v1/jobs", json=large, headers=WAIT)).status_code == 202:
        ids.append(reply.json()["id"])
        assert len(ids) <= 3
    assert "2,000,000" in refusal(reply, "storage_quota") and int(reply.headers["retry-after"]) > 0
    refusal(tight.post("/v1/batches", json={"request": TINY, "items": [{}]}), "storage_quota")
    for id in ids:
        tight.delete(f"/v1/jobs/{id}")
    solve(tight, TINY)


def test_a_job_past_its_time_limit_fails_and_the_worker_goes_on(tight):
    job = submit(tight, ENDLESS, headers=WAIT)
    assert (job["attempts"], job["error"]["type"]) == (1, "urn:proxflow:time_limit")
    assert "3 s" in job["error"]["detail"]
    solve(tight, TINY)
