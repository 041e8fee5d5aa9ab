"""Requests, assertions and processes that the service's tests share."""

import shutil
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest
import redis
from prometheus_client.parser import text_string_to_metric_families

from api_schemas.problem_types import PROBLEM_TYPES
from benchmarks.serving import start_redis
from proxflow import Result
from service.launcher.store_program import bundled_program

WAIT = {"Prefer": "wait=60"}
PATIENCE_SECONDS = 90
"""Only a hang should reach this. How fast things are is for the benchmarks to say."""
QUICK_RECOVERY = {"PROXFLOW_LEASE_SECONDS": 2, "PROXFLOW_SWEEP_SECONDS": 0.2, "PROXFLOW_THREADS": 1}
KEYS = {name: f"{name}-3f9c2b7e41d8" for name in ("first", "second", "lister")}
PARTNER = "https://app.example"

TINY = {
    "model": {"type": "sde", "states": ["x", "y"], "drift": ["-x", "-2*y"], "diffusion": 1},
    "initial": {"mean": [1, -1], "covariance": 0.25},
    "times": [0.5, 1],
    "method": "samples",
    "particles": 50,
    "ensemble": 200,
    "step": 0.05,
    "seed": 1,
}
FITTED = TINY | {"method": "mixture", "ensemble": 20_000, "step": 0.005}
LASTING = TINY | {"ensemble": 20_000, "step": 1e-4}
"""Long enough to be caught running, and short enough to run to its end."""
ENDLESS = TINY | {"ensemble": 50_000, "step": 1e-3, "times": [400]}
LARGE = TINY | {"ensemble": 2**20, "step": 0.1}
"""It has four parts."""
DIVERGING = {
    "model": {"type": "sde", "states": ["x"], "drift": ["x - x^3"], "diffusion": 0.3},
    "initial": {"mean": 5, "covariance": 0},
    "times": [10],
    "step": 0.5,
    "integrator": "euler",
}


def connect(url, **options):
    return httpx.Client(base_url=url, timeout=PATIENCE_SECONDS, trust_env=False, verify=False, **options)


def eventually(probe):
    """The first true value that `probe` gives. A server that is not there yet counts as false."""
    began = time.monotonic()
    while (waited := time.monotonic() - began) < PATIENCE_SECONDS:
        with suppress(httpx.TransportError, redis.ConnectionError):
            if value := probe():
                return value
        time.sleep(min(0.02 + waited / 10, 0.15))
    pytest.fail("The condition never held.")


def submit(http, request, **options):
    reply = http.post("/v1/jobs", json=request, **options)
    assert reply.status_code == 202, reply.text
    return reply.json()


def submit_batch(http, request, items, common_noise=False, **options):
    reply = http.post("/v1/batches", json={"request": request, "items": items, "common_noise": common_noise}, **options)
    assert reply.status_code == 202, reply.text
    return reply.json()


def solve(http, request, **options):
    job = submit(http, request, headers=WAIT, **options)
    assert job["status"] == "succeeded", job
    return job


def reach(http, job, **fields):
    """The job, once these fields have these values."""

    def probe():
        now = http.get(f"/v1/jobs/{job['id']}").json()
        there = fields.items() <= now.items()
        assert there or not now.get("finished_at"), now
        return there and now

    return eventually(probe)


def cancel(http, job):
    return http.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status().json()


def fetch(http, job):
    reply = http.get(f"/v1/jobs/{job['id']}/result", params={"format": "npz"}, headers=WAIT)
    return Result.from_npz(reply.raise_for_status().content)


def assert_same_numbers(result, expected):
    for name in ("points", "weights", "log_density", "mean", "covariance"):
        np.testing.assert_array_equal(result[name], expected[name], err_msg=name)


def refusal(reply, code, pointer=None):
    """Checks that the reply is this problem, about this field, and returns its detail."""
    assert reply.headers["content-type"] == "application/problem+json", reply.text[:300]
    body = reply.json()
    assert body["type"] == f"urn:proxflow:{code}", body
    assert (reply.status_code, body["title"]) == PROBLEM_TYPES[code]
    assert body["status"] == reply.status_code
    assert len(reply.content) < 4000
    if pointer is not None:
        assert body["errors"][0]["pointer"] == pointer, body
    return body["detail"]


def metric(http, name, **labels):
    families = text_string_to_metric_families(http.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    (value,) = [sample.value for sample in samples if (sample.name, sample.labels) == (name, labels)]
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def server_program(kind):
    """The embedded Valkey or the system's Redis."""
    if (program := shutil.which("redis-server") if kind == "redis" else bundled_program()) is None:
        pytest.skip(f"{kind} is not installed")
    return program


@contextmanager
def redis_server(kind, directory):
    """A running server, with its `url` and a `client`."""
    process, url = start_redis(directory, server_program(kind))
    try:
        client = redis.Redis.from_url(url, protocol=2)
        eventually(client.ping)
        yield SimpleNamespace(process=process, url=url, client=client)
    finally:
        process.kill()
