"""One deployment with keys and webhooks, whose callers, receivers and Redis misbehave in turn."""

import json
import re
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import httpx
import numpy as np
import pytest
from pydantic import ValidationError

import proxflow
from benchmarks.failover import Relay
from benchmarks.receiver import SECRET, Receiver
from benchmarks.serving import PROXFLOW, Process, free_port
from service.settings import Settings
from tests.service.support import (
    DIVERGING,
    ENDLESS,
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
    solve,
    submit,
    submit_batch,
)
from tests.usage.support import need

KEYS = {"radar": "first-3f9c2b7e41d8", "sonar": "second-3f9c2b7e41d8"}
TRACEPARENT = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
LARGE = TINY | {"particles": 200_000, "ensemble": 200_000}
"""Its result is several times what the sockets hold."""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("deployment"), free_port()
    with ExitStack() as stack:
        server, receiver = stack.enter_context(redis_server("valkey", folder)), stack.enter_context(Receiver())
        server.client.config_set("appendfsync", "no")
        mute = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        mute_url = f"http://127.0.0.1:{mute.getsockname()[1]}"
        relay = stack.enter_context(Relay(urlsplit(server.url).port))
        stack.callback(relay.shutdown)
        env = QUICK_RECOVERY | {
            "PROXFLOW_REDIS_URL": server.url,
            "PROXFLOW_API_KEYS": ",".join(KEYS.values()),
            "PROXFLOW_API_KEY_LABELS": ",".join(KEYS),
            "PROXFLOW_WEBHOOK_URLS": f"{receiver.url}/hooks, {mute_url}",
            "PROXFLOW_WEBHOOK_SECRET": SECRET,
            "PROXFLOW_MAX_STALL_SECONDS": 0.7,
            "PROXFLOW_LEASE_SECONDS": 15,
        }
        api = Process([*PROXFLOW, "api", "--port", port], folder / "api.log", env)
        stack.callback(api.kill)
        env["PROXFLOW_REDIS_URL"] = server.url.replace(f":{relay.target}/", f":{relay.port}/")
        env["PROXFLOW_REDIS_TIMEOUT_SECONDS"] = 0.5
        worker = Process([*PROXFLOW, "worker", "--workers", 1], folder / "worker.log", env)
        stack.callback(worker.stop)
        api.await_reply(f"{(url := f'http://127.0.0.1:{port}')}/readyz")
        http, other = (connect(url, headers={"Authorization": f"Bearer {key}"}) for key in KEYS.values())
        parts = {"api": api, "worker": worker, "store": server.client, "redis": server.process, "relay": relay}
        yield SimpleNamespace(**parts, http=http, other=other, url=url, receiver=receiver, mute_url=mute_url)


@pytest.fixture(scope="module")
def large(site):
    return solve(site.http, LARGE, params={"fields": "mean"})


@contextmanager
def held_up(site):
    """The one worker is busy meanwhile."""
    blocker = reach(site.http, submit(site.http, ENDLESS), status="running")
    try:
        yield blocker
    finally:
        cancel(site.http, blocker)


def hooked(site, path, request=TINY):
    return request | {"webhook": f"{site.receiver.url}/hooks{path}"}


def after(job, **changes):
    return TINY | {"initial": {"type": "job", "id": job["id"]}} | changes


def test_the_guides_filter_goes_on_after_the_store_is_wiped_and_matches_one_job(site, tmp_path):
    need("curl", "jq")
    guide = (Path(__file__).parents[2] / "docs/http.md").read_text("utf-8").replace("localhost:8000", site.url)
    (script,) = re.findall(r"```sh\n(cat > model.json.*?)```", guide, re.S)
    start, *calls = re.split(r"^(?=update \d)", script, flags=re.M)
    start = f"curl() {{ command curl --noproxy '*' -H 'Authorization: Bearer {KEYS['radar']}' \"$@\"; }}\n{start}"
    steps = []
    for call in calls:
        steps.append(json.loads(subprocess.check_output(["bash", "-c", start + call], cwd=tmp_path)))
        site.store.flushall()

    times, values = np.array([call.split()[1:] for call in calls], float).T.tolist()
    whole = json.loads((tmp_path / "model.json").read_text()) | {"initial": {"mean": 0, "covariance": 1}}
    whole["observations"] |= {"times": times, "values": values}
    whole = solve(site.http, whole | {"times": times})["result"]
    for name in ("mean", "covariance"):
        np.testing.assert_allclose([step[name][0] for step in steps], whole[name], atol=1e-4)
    assert sum(step["log_likelihood"] for step in steps) == pytest.approx(whole["log_likelihood"], abs=1e-4)
    assert len(steps) == 3 and not any(step["warnings"] for step in steps)


def test_a_chain_that_is_queued_at_once_gives_the_numbers_of_one_sent_step_by_step(site):
    dated = TINY | {"time_unit": "day", "start_time": "2024-01-01", "times": ["2024-01-02"]}
    patches = {"times": ["2024-01-03"]}, {"times": ["2024-01-04"], "seed": 1}
    with held_up(site):
        first = submit(site.http, dated, params={"ttl": 1e-3})
        second = submit(site.http, after(first, **patches[0]), params={"ttl": 1e-3})
        batch = submit_batch(site.http, after(second), [patches[1]])
        assert metric(site.http, "proxflow_queue_depth") == 1
        refusal(site.other.post("/v1/jobs", json=after(first, **patches[0])), "job_not_found", "/initial/id")
    expected = proxflow.propagate(dated)
    for patch in patches:
        expected = proxflow.propagate(TINY | {"initial": expected.as_initial()} | patch)

    result = fetch(site.http, {"id": batch["jobs"][0]})
    assert_same_numbers(result, expected)
    assert result.dates == expected.dates
    eventually(lambda: not site.store.exists(f"proxflow:result:{first['id']}", f"proxflow:result:{second['id']}"))
    request = site.http.get(f"/v1/jobs/{batch['jobs'][0]}/request").json()
    assert_same_numbers(fetch(site.http, submit(site.http, request)), result)


def test_a_short_job_does_not_wait_behind_all_of_another_key(site):
    with held_up(site):
        theirs, ours = [submit(site.http, TINY) for _ in range(6)], submit(site.other, TINY | {"metadata": {"a": "b"}})
        assert [metric(site.http, "proxflow_key_jobs_queued", key=label) for label in KEYS] == [6, 1]
    started = reach(site.other, ours, status="succeeded")["started_at"]
    assert sum(reach(site.http, job, status="succeeded")["started_at"] < started for job in theirs) <= 2
    assert site.http.get("/v1/jobs?metadata.a=b").json()["jobs"] == []
    assert metric(site.http, "proxflow_key_jobs_submitted_total", key="sonar") == 1
    assert metric(site.http, "proxflow_key_requests_total", key="sonar", status="202") == 1


def test_a_call_can_be_followed_through_both_logs_under_its_keys_label(site):
    headers = {"X-Request-Id": "scan 7", "traceparent": TRACEPARENT}
    with proxflow.Client(site.url, KEYS["sonar"], headers=lambda: headers) as client:
        job, batch = client.submit(TINY), client.submit_batch(TINY, [{}])
        client.batch_results(batch)
    ending = f" key=sonar request_id=scan%207 traceparent={TRACEPARENT}\n"
    assert f"job={job.id} accepted{ending}" in site.api.log.read_text()
    for id in (job.id, *batch.jobs):
        assert f"job={id} started attempt=1{ending}" in site.worker.log.read_text()
    assert f"job={solve(site.http, TINY)['id']} started attempt=1 key=radar\n" in site.worker.log.read_text()
    assert site.http.get("/v1/jobs/gone", headers=headers).headers["x-request-id"] == "scan 7"
    public = site.api.log.read_text() + site.worker.log.read_text() + site.http.get("/metrics").text
    assert not any(secret in public for secret in (*KEYS.values(), SECRET))


def test_a_login_in_the_url_is_named_as_what_displaced_the_key(site):
    with pytest.raises(proxflow.UnauthorizedError, match="user and password in the URL"):
        proxflow.Client(site.url.replace("//", "//me:word@"), KEYS["radar"]).submit(TINY)


def test_every_kind_of_ending_is_delivered_signed_past_a_receiver_that_is_silent(site):
    submit_batch(site.http, TINY | {"webhook": site.mute_url}, [{}] * 10, headers=WAIT)
    jobs = [submit(site.http, hooked(site, "/a?token=1", one), headers=WAIT) for one in (TINY, DIVERGING)]
    jobs.append(cancel(site.http, submit(site.http, hooked(site, "", ENDLESS))))
    with proxflow.Client(site.url, KEYS["radar"]) as client:
        batch = client.submit_batch(TINY, [{}, {}], webhook=f"{site.receiver.url}/hooks/batch", ttl=1e-3)

    for job in jobs:
        (delivery,) = eventually(lambda job=job: site.receiver.about(job["id"]))
        assert delivery.body == {name: value for name, value in job.items() if name != "result"}
    (delivery,) = eventually(lambda: site.receiver.about(batch.id))
    assert (delivery.path, delivery.body["status"], delivery.body["counts"]["succeeded"]) == (
        "/hooks/batch",
        "ended",
        2,
    )
    assert site.receiver.about(jobs[0]["id"])[0].path == "/hooks/a?token=1"
    assert "TimeoutError" not in site.api.log.read_text() and "token" not in site.api.log.read_text()


def test_a_webhook_must_be_under_a_listed_url_by_its_parts(site):
    url, host = site.receiver.url, urlsplit(site.receiver.url).netloc
    paths = "", "/hooksy", "/Hooks", "/hooks/../other", "/hooks/%2e%2e/other", "/hooks/..%2fother", "/hooks/..;/other"
    others = f"https://{host}/hooks", f"ftp://{host}/hooks", f"http://me@{host}/hooks", f"{host}/hooks"
    with Receiver() as unlisted:
        disguised = f"{unlisted.url}/hooks", f"{site.mute_url}@{unlisted.url[7:]}/", f"{unlisted.url}/?{url}/hooks"
        for bad in (*(url + path for path in (*paths, "/hooks#a", "/hooks/a b", "/hooks/\\..")), *others, *disguised):
            refusal(site.http.post("/v1/validate", json=TINY | {"webhook": bad}), "invalid_request", "/webhook")
    for good in (f"{url}/hooks", f"HTTP://{host}/hooks/", f"{url}/hooks/a/b?c=/../d"):
        assert site.http.post("/v1/validate", json=TINY | {"webhook": good}).status_code == 204
    batch = {"request": TINY, "items": [{}]}
    refusal(site.http.post("/v1/batches", json=batch | {"webhook": url}), "invalid_request", "/webhook")
    reply = site.http.post("/v1/batches", json=batch | {"items": [{"webhook": url}]})
    refusal(reply, "invalid_request", "/items/0/webhook")


def test_settings_that_cannot_work_stop_the_start(site):
    for settings, cause in [
        ({"webhook_urls": site.receiver.url}, "is needed with"),
        ({"webhook_secret": "not base64!"}, "base64"),
        ({"webhook_urls": f"{site.receiver.url}/*", "webhook_secret": SECRET}, "all the paths below"),
        ({"api_keys": "a,b", "api_key_labels": "one"}, "each of the 2"),
        ({"api_keys": "a", "api_key_labels": "a"}, "cannot be a key"),
    ]:
        with pytest.raises(ValidationError, match=cause):
            Settings(**settings)


def read_slowly(site, path):
    """A socket with a small buffer, on which the request has been sent."""
    reader = socket.socket()
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
    reader.connect(("127.0.0.1", urlsplit(site.url).port))
    reader.sendall(
        f"GET {path} HTTP/1.1\r\nConnection: close\r\nAuthorization: Bearer {KEYS['radar']}\r\n\r\n".encode()
    )
    return reader


def test_a_reader_that_moves_is_never_cut_and_one_that_has_stopped_loses_its_socket(site, large):
    path, pieces = f"/v1/jobs/{large['id']}/result.npz", []
    with read_slowly(site, path) as slow, read_slowly(site, path) as stopped:
        while "read nothing" not in site.api.log.read_text() or len(pieces) < 40:
            pieces.append(slow.recv(2**14))
            assert pieces[-1]
            time.sleep(0.04)
        assert (b"".join(pieces) + slow.makefile("rb").read()).endswith(site.http.get(path).content)
        with pytest.raises(ConnectionResetError):
            stopped.makefile("rb").read()


def test_head_and_a_hang_up_stop_the_work(site, large):
    batch = submit_batch(site.http, TINY | {"particles": 9000, "ensemble": 9000}, [{}] * 30, headers=WAIT)
    path = f"/v1/batches/{batch['id']}/results.csv"

    def reads(call):
        """Of results from Redis, until the API is done with the call."""
        answered = metric(site.http, "proxflow_key_requests_total", key="radar", status="200")
        site.store.config_resetstat()
        call()
        eventually(lambda: metric(site.http, "proxflow_key_requests_total", key="radar", status="200") > answered)
        counts = site.store.info("commandstats")
        return sum(counts.get(f"cmdstat_{name}", {"calls": 0})["calls"] for name in ("mget", "getrange"))

    assert reads(lambda: site.http.head(path).raise_for_status()) == 0
    assert reads(lambda: read_slowly(site, path).close()) <= 2 < 30 == reads(lambda: site.http.get(path))
    assert reads(lambda: site.http.head(f"/v1/jobs/{large['id']}/result.npz")) == 2


def test_a_batch_that_expires_while_it_is_read_breaks_the_connection(site):
    batch = submit_batch(site.http, TINY | {"particles": 14_000, "ensemble": 14_000}, [{}] * 20, headers=WAIT)
    with site.http.stream("GET", f"/v1/batches/{batch['id']}/results.npz") as reply:
        together = site.store.pipeline()
        together.hset(f"proxflow:batch:{batch['id']}", "expires_at", 1)
        together.unlink(*(f"proxflow:result:{id}" for id in batch["jobs"]))
        together.execute()
        with pytest.raises(httpx.RemoteProtocolError):
            reply.read()
    assert "broken off: There is no such batch" in site.api.log.read_text()


def test_a_worker_leaves_a_primary_that_has_fallen_silent(site):
    site.relay.fall_silent()
    job = submit(site.http, TINY, headers={"Prefer": "wait=40"})
    assert (job["status"], job["attempts"]) == ("succeeded", 1)


def test_losing_redis_in_a_download_is_one_line_and_deliveries_outlive_everything_until_their_time_is_up(site, large):
    statuses = {"/late": 503, "/moved": 307, "/gone": 410}
    site.receiver.statuses |= {f"/hooks{path}": status for path, status in statuses.items()}
    late, moved, gone = (solve(site.http, hooked(site, path))["id"] for path in statuses)
    for words in (f"{late} webhook failed", f"{moved} webhook failed", f"{gone} webhook abandoned"):
        eventually(lambda words=words: words in site.api.log.read_text())
    assert site.http.delete(f"/v1/jobs/{late}").is_success

    with site.http.stream("GET", f"/v1/jobs/{large['id']}/result.npz") as reply:
        known = len(site.api.log.read_text())
        site.redis.kill()
        with pytest.raises(httpx.RemoteProtocolError):
            reply.read()
    site.api.kill()
    news = site.api.log.read_text()[known:]
    assert news.count("broken off") == 1 and "ERROR" not in news and "Traceback" not in news

    del site.receiver.statuses["/hooks/late"]
    site.api.env["PROXFLOW_WEBHOOK_RETRY_SECONDS"] = "0.1"
    site.redis.start()
    site.api.start()
    for words in (f"{late} webhook delivered", f"{moved} webhook abandoned"):
        eventually(lambda words=words: words in site.api.log.read_text())
    assert {one.path for one in site.receiver.about(moved)} == {"/hooks/moved"}
    assert len(site.receiver.about(gone)) == 1
    first, second, *_ = site.receiver.about(late)
    assert (first.status, first.body) == (503, second.body) and second.time - first.time >= 0.8
    assert not site.store.keys(f"proxflow:delivery:{late}")
