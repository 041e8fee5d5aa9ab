"""An API, a worker and a Redis as separate processes that share nothing but a URL, each killed in turn."""

import os
import signal
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import psutil
import pytest

import proxflow
from benchmarks.serving import PROXFLOW, REDIS_PASSWORD, Process, free_port
from tests.service.support import (
    ENDLESS,
    LARGE,
    LASTING,
    QUICK_RECOVERY,
    TINY,
    WAIT,
    assert_same_numbers,
    cancel,
    connect,
    eventually,
    fetch,
    metric,
    reach,
    redis_server,
    refusal,
    server_program,
    solve,
    submit,
    submit_batch,
)
from worker.store.scripts import QUEUE

on_each_server = pytest.mark.parametrize("kind", ["valkey", "redis"])
"""For a fault of the server. One of our own processes is the same on any."""


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    logs, port = tmp_path_factory.mktemp("logs"), free_port()
    with ExitStack() as stack:
        server = stack.enter_context(redis_server("valkey", logs))
        env = QUICK_RECOVERY | {"PROXFLOW_REDIS_URL": server.url}
        api = Process([*PROXFLOW, "api", "--port", port], logs / "api.log", env)
        stack.callback(api.kill)
        worker = Process([*PROXFLOW, "worker", "--workers", 1], logs / "worker.log", env)
        stack.callback(worker.kill)
        api.await_reply(f"http://127.0.0.1:{port}/readyz")
        http = stack.enter_context(connect(f"http://127.0.0.1:{port}"))
        yield SimpleNamespace(api=api, worker=worker, redis=server.process, store=server.client, http=http)


@pytest.fixture
def kind():
    return "valkey"


@pytest.fixture
def parts(deployment, kind, tmp_path):
    """All are ready. Another kind of server takes over the address with an empty store, and the rest keep running."""
    server = deployment.redis
    if server.command[0] != (program := server_program(kind)):
        server.kill()
        server.command[0] = program
        server.command[server.command.index("--dir") + 1] = str(tmp_path)
        server.start()
    if deployment.worker.popen.poll() is not None:
        deployment.worker.start()
    eventually(lambda: deployment.http.get("/readyz").is_success)
    return deployment


def start_running(http, request):
    return reach(http, submit(http, request), status="running")


def test_a_job_outlives_the_api_that_accepted_it(parts, undisturbed):
    job, batch = submit(parts.http, LASTING), submit_batch(parts.http, TINY, [{}] * 3)
    parts.api.kill()
    parts.api.start()

    assert reach(parts.http, job, status="succeeded")["attempts"] == 1
    assert_same_numbers(fetch(parts.http, job), undisturbed)
    assert parts.http.get(f"/v1/batches/{batch['id']}", headers=WAIT).json()["counts"]["succeeded"] == 3


@on_each_server
def test_an_outage_longer_than_the_lease_costs_no_attempt_and_no_job(parts, undisturbed):
    running, queued = start_running(parts.http, LASTING), submit(parts.http, TINY)
    parts.redis.kill()
    for reply in (
        parts.http.post("/v1/jobs", json=TINY),
        parts.http.get(f"/v1/jobs/{running['id']}"),
        parts.http.get("/readyz"),
    ):
        refusal(reply, "store_unavailable")
        assert int(reply.headers["retry-after"]) > 0
    assert parts.http.get("/healthz").status_code == 200
    assert metric(parts.http, "proxflow_store_up") == 0
    time.sleep(QUICK_RECOVERY["PROXFLOW_LEASE_SECONDS"] + 0.5)
    parts.redis.start()

    assert reach(parts.http, running, status="succeeded")["attempts"] == 1
    assert_same_numbers(fetch(parts.http, running), undisturbed)
    assert reach(parts.http, queued, status="succeeded")["attempts"] == 1
    eventually(lambda: parts.http.get("/readyz").is_success)
    assert REDIS_PASSWORD not in parts.api.log.read_text() + parts.worker.log.read_text()


@on_each_server
def test_a_silent_redis_gets_a_503_rather_than_a_hang(parts):
    os.kill(parts.redis.popen.pid, signal.SIGSTOP)
    try:
        refusal(parts.http.get("/v1/jobs"), "store_unavailable")
    finally:
        os.kill(parts.redis.popen.pid, signal.SIGCONT)
    solve(parts.http, TINY)


@on_each_server
def test_a_full_redis_refuses_new_jobs_and_still_serves_and_deletes_old_ones(parts):
    done = solve(parts.http, TINY)
    blocker, homeless = start_running(parts.http, ENDLESS), submit(parts.http, TINY)
    parts.store.config_set("maxmemory", 1)
    try:
        reply = parts.http.post("/v1/jobs", json=TINY)
        refusal(reply, "store_full")
        assert int(reply.headers["retry-after"]) > 0
        assert fetch(parts.http, done).points.tolist() == done["result"]["points"]
        assert parts.http.delete(f"/v1/jobs/{done['id']}").status_code == 204
        # The worker has to connect again, and must manage that without writing.
        parts.store.client_kill_filter(_type="normal", skipme=True)
        eventually(lambda: parts.http.post(f"/v1/jobs/{blocker['id']}/cancel").is_success)
        assert reach(parts.http, homeless, status="failed")["error"]["type"] == "urn:proxflow:store_full"
    finally:
        parts.store.config_set("maxmemory", 0)
    solve(parts.http, TINY)


def test_a_job_that_keeps_killing_its_process_fails_after_three_attempts(parts):
    retries = metric(parts.http, "proxflow_job_retries_total")
    job = submit(parts.http, ENDLESS)
    for attempt in (1, 2, 3):
        reach(parts.http, job, status="running", attempts=attempt)
        _, pool_process = parts.worker.family()
        pool_process.kill()

    failed = reach(parts.http, job, status="failed")
    assert (failed["attempts"], failed["error"]["type"]) == (3, "urn:proxflow:worker_lost")
    assert metric(parts.http, "proxflow_job_retries_total") == retries + 2
    solve(parts.http, TINY)


def test_a_killed_process_costs_only_its_part(parts):
    request = LARGE | {"step": 0.02}
    job = submit(parts.http, request)
    eventually(lambda: f"job={job['id']}.1 started" in parts.worker.log.read_text())
    parts.worker.family()[1].kill()

    assert reach(parts.http, job, status="succeeded")["attempts"] == 1
    assert_same_numbers(fetch(parts.http, job), proxflow.propagate(request))
    starts = [parts.worker.log.read_text().count(f"job={job['id']}.{index} started") for index in range(4)]
    assert starts[0] == 1 and sum(starts) <= 5


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_job_that_runs_out_of_memory_fails_and_the_same_process_goes_on(parts):
    solve(parts.http, TINY)
    _, pool_process = parts.worker.family()
    before = pool_process.rlimit(psutil.RLIMIT_AS)
    pool_process.rlimit(psutil.RLIMIT_AS, (pool_process.memory_info().vms + 2**26, before[1]))
    # In parts it would fit, but a region needs all the paths at once.
    job = submit(parts.http, TINY | {"ensemble": 10_000_000, "regions": {"all": {"of": ["x", "y"]}}}, headers=WAIT)
    pool_process.rlimit(psutil.RLIMIT_AS, before)

    assert (job["attempts"], job["error"]["type"]) == (1, "urn:proxflow:memory_limit")
    solve(parts.http, TINY)
    assert parts.worker.family()[1] == pool_process


@on_each_server
def test_a_lost_message_is_replaced(parts):
    blocker, job = start_running(parts.http, ENDLESS), submit(parts.http, TINY)
    assert parts.store.delete(QUEUE) == 1
    cancel(parts.http, blocker)
    assert reach(parts.http, job, status="succeeded")["attempts"] == 1


def test_sigterm_hands_the_job_back_without_spending_an_attempt(parts, undisturbed):
    job = start_running(parts.http, LASTING)
    assert parts.worker.stop() == 0

    waiting = parts.http.get(f"/v1/jobs/{job['id']}").json()
    assert (waiting["status"], waiting["attempts"], waiting["progress"]) == ("queued", 0, 0)
    refusal(parts.http.get("/readyz"), "no_worker")
    parts.worker.start()
    assert reach(parts.http, job, status="succeeded")["attempts"] == 1
    assert_same_numbers(fetch(parts.http, job), undisturbed)


def test_sigterm_to_every_process_of_a_worker_also_hands_the_job_back(parts):
    job = start_running(parts.http, ENDLESS)
    for process in reversed(parts.worker.family()):
        process.terminate()
    eventually(lambda: parts.worker.popen.poll() is not None)

    waiting = parts.http.get(f"/v1/jobs/{job['id']}").json()
    assert (waiting["status"], waiting["attempts"]) == ("queued", 0)
    cancel(parts.http, job)
