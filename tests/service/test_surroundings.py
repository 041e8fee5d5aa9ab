"""One deployment in the worst of company: stray variables, a gateway's prefix, and a Redis that others run."""

import re
import shlex
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import redis

from benchmarks.failover import Replicated
from benchmarks.serving import Process, free_port, launched
from tests.service.support import (
    ENDLESS,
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
    refusal,
    solve,
    submit,
    submit_batch,
)

ROOT = Path(__file__).parents[2]
PREFIX = "/tools/proxflow"
(ACL,) = re.findall(r"^ACL SETUSER .*", (ROOT / "docs/operations.md").read_text("utf-8").replace("\\\n", ""), re.M)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The service has only the rights that the docs ask for."""
    folder = tmp_path_factory.mktemp("site")
    for name in ("service", "worker"):
        (folder / f"{name}.py").write_text("raise SystemExit('The module of a user was imported.')")
    pair = Replicated(folder)
    try:
        for url in (pair.url, pair.replica_url):
            eventually(lambda url=url: redis.Redis.from_url(url, protocol=2).execute_command(*ACL.split()))
        env = QUICK_RECOVERY | {
            "PYTHONPATH": f"{folder}:{ROOT}",
            "CELERY_BROKER_URL": f"redis://127.0.0.1:{free_port()}",
            "CELERY_RESULT_BACKEND": "nowhere://",
            "PROXFLOW_PORT": "tcp://127.0.0.1:8000",
            "PROXFLOW_SERVICE_HOST": "127.0.0.1",
            "PROXFLOW_ROOT_PATH": PREFIX,
            "PROXFLOW_REDIS_URL": f"redis://proxflow:PASSWORD@127.0.0.1:{pair.port}/2",
        }
        with launched(folder / "data", 1, env) as (launcher, url), connect(url) as http:
            yield SimpleNamespace(http=http, pair=pair, launcher=launcher, log=launcher.log, port=http.base_url.port)
    finally:
        pair.kill()


@pytest.fixture
def store(site):
    with redis.Redis.from_url(site.pair.url, protocol=2) as client:
        yield client


@contextmanager
def changed(store, name, value):
    before = store.config_get(name)[name]
    store.config_set(name, value)
    try:
        yield
    finally:
        store.config_set(name, before)


def test_stray_variables_and_modules_have_no_effect_and_the_documented_rights_suffice(site, store):
    batch = submit_batch(site.http, TINY, [{}, {}], headers=WAIT | {"Idempotency-Key": "k"})
    assert len(site.http.get(f"/v1/batches/{batch['id']}/results").json()["items"]) == 2
    assert site.http.delete(f"/v1/batches/{batch['id']}").status_code == 204
    assert fetch(site.http, solve(site.http, TINY)).points.shape == (2, 50, 2)
    assert store.acl_log() == []
    assert "WARNING" not in site.log.read_text()


def test_with_a_redis_url_the_launcher_starts_no_server_and_keeps_no_files(site, store):
    assert store.exists(f"proxflow:result:{solve(site.http, TINY)['id']}")
    assert len(site.launcher.family()[0].children()) == 2 and not site.log.with_name("data").exists()


def test_a_kubernetes_port_is_not_taken_for_the_setting(tmp_path):
    program = "from service.settings import load_settings; print(load_settings().port)"
    process = Process([sys.executable, "-c", program], tmp_path / "log", {"PROXFLOW_PORT": "tcp://127.0.0.1:80"})
    assert (process.popen.wait(), process.log.read_text()) == (0, "8000\n")


@pytest.mark.parametrize("sent", ["", PREFIX], ids=["stripped", "kept"])
def test_links_carry_the_gateways_prefix(site, sent):
    reply = site.http.post(f"{sent}/v1/jobs", json=TINY)
    assert reply.headers["location"] == f"{PREFIX}/v1/jobs/{reply.json()['id']}"
    assert site.http.get(f"{sent}/openapi.json").json()["servers"] == [{"url": PREFIX}]
    addresses = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", site.http.get(f"{sent}/docs").text)
    assert len(addresses) > 2
    for address in addresses:
        assert address.startswith(PREFIX) and site.http.get(sent + address.removeprefix(PREFIX)).is_success


def test_the_containers_health_check_goes_round_a_proxy(site):
    (words,) = re.findall(r'^    CMD \["python", (.*)\]$', (ROOT / "Dockerfile").read_text(), re.M)
    command = [sys.executable, *shlex.split(words.replace('", "', '" "'))]
    for port, code in ((site.port, 0), (free_port(), 1)):
        env = {"PROXFLOW_PORT": str(port), "http_proxy": f"http://127.0.0.1:{free_port()}"}
        assert subprocess.run(command, env=env, capture_output=True).returncode == code


def test_another_database_hears_nothing(site, store):
    assert store.pubsub_channels() == [b"proxflow:ended:2"]


def test_what_is_too_large_for_redis_fails_at_once_with_the_cause(site, store):
    points = {"type": "particles", "points": [[0.123456789, 1.23456789]] * 60_000}
    with changed(store, "proto-max-bulk-len", "1mb"):
        job = submit(site.http, TINY | {"particles": 30_000, "ensemble": 30_000}, headers=WAIT)
        reply = site.http.post("/v1/jobs", json=TINY | {"initial": points, "particles": None, "ensemble": None})
    assert (job["attempts"], job["error"]["type"]) == (1, "urn:proxflow:store_refused")
    assert "proto-max-bulk-len" in job["error"]["detail"]
    assert "proto-max-bulk-len" in refusal(reply, "body_too_large")
    solve(site.http, TINY)


def test_a_result_larger_than_a_replicas_buffer_reaches_it_without_a_fresh_sync(site, store):
    eventually(lambda: store.info("replication").get("slave0", {}).get("state") == "online")
    syncs = store.info("stats")["sync_full"]
    with changed(store, "client-output-buffer-limit", "replica 10mb 0 0"):
        job = solve(site.http, TINY | {"particles": 250_000, "ensemble": 250_000}, params={"fields": "mean"})
        with redis.Redis.from_url(site.pair.replica_url, protocol=2) as replica:
            eventually(lambda: replica.strlen(f"proxflow:result:{job['id']}") > 15e6)
    assert store.info("stats")["sync_full"] == syncs and store.acl_log() == []
    assert site.http.delete(f"/v1/jobs/{job['id']}").is_success


def test_with_too_few_replicas_reads_work_and_writes_name_the_cause(site, store):
    batch = submit_batch(site.http, TINY, [{}], headers=WAIT)
    job = f"/v1/jobs/{batch['jobs'][0]}"
    with changed(store, "min-replicas-to-write", 2):
        for path in ("/v1/jobs", job, f"{job}/result", f"{job}/request", f"/v1/batches/{batch['id']}/results"):
            assert site.http.get(path).status_code == 200, path
        for reply in (site.http.post("/v1/jobs", json=TINY), site.http.delete(job), site.http.get("/readyz")):
            assert "min-replicas-to-write" in refusal(reply, "store_unavailable")


def test_a_weak_fsync_is_warned_of(site, store):
    with changed(store, "appendfsync", "no"):
        assert eventually(lambda: "`appendfsync no`" in site.log.read_text())


def test_a_user_with_no_channels_works_and_the_log_says_what_is_missing(site, store):
    store.execute_command("ACL", "SETUSER", "proxflow", "resetchannels")
    try:
        job = solve(site.http, TINY)
        assert cancel(site.http, reach(site.http, submit(site.http, ENDLESS), status="running"))["status"] == "canceled"
        for words in (f"job={job['id']} succeeded", "+subscribe &proxflow:ended:2", "+publish &proxflow:ended:2"):
            eventually(lambda words=words: words in site.log.read_text())
    finally:
        store.execute_command(*ACL.split())


def test_a_failover_costs_no_job_and_no_attempt(site, undisturbed):
    running, queued = reach(site.http, submit(site.http, LASTING), status="running"), submit(site.http, TINY)
    site.pair.fail_over()
    assert solve(site.http, TINY)["attempts"] == 1
    assert [reach(site.http, job, status="succeeded")["attempts"] for job in (running, queued)] == [1, 1]
    assert_same_numbers(fetch(site.http, running), undisturbed)
    # This time the worker is idle, and waits on the old primary for a message.
    site.pair.fail_over()
    assert solve(site.http, TINY)["attempts"] == 1


def test_an_address_that_leads_to_a_replica_is_reported_as_down(site, store):
    store.replicaof("127.0.0.1", free_port())
    try:
        assert metric(site.http, "proxflow_store_up") == 0
        refusal(site.http.get("/readyz"), "store_unavailable")
    finally:
        store.replicaof("no", "one")
    assert metric(site.http, "proxflow_store_up") == 1
