"""This release, started on what each stored format left in Redis when everything was killed."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.serving import serving
from proxflow import Result
from proxflow.outputs.formats.npz import FORMAT_VERSION
from tests.service.support import QUICK_RECOVERY, TINY, WAIT, connect, reach, redis_server, refusal, solve, submit
from worker.store.scripts import FORMAT

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module", params=range(1, FORMAT + 1))
def old(request, tmp_path_factory):
    sample = DATA / f"format-{request.param}"
    seen = json.loads((sample / "seen.json").read_text())
    succeeded = seen["ended"]["succeeded"]
    with redis_server("valkey", tmp_path_factory.mktemp("old")) as server:
        for line in (sample / "commands.jsonl").read_text().splitlines():
            server.client.execute_command(*json.loads(line))
        server.client.set(f"proxflow:result:{succeeded['id']}", (sample / "result.npz").read_bytes())
        # The lease has lapsed, whatever this machine's clock says.
        server.client.zadd("proxflow:running", {seen["unfinished"]["running"]["id"]: 0}, xx=True)
        env = QUICK_RECOVERY | {"PROXFLOW_REDIS_URL": server.url, "PROXFLOW_API_KEYS": seen["api_key"]}
        with serving(1, env) as url:
            http = connect(url, headers={"Authorization": f"Bearer {seen['api_key']}"})
            yield SimpleNamespace(**seen, http=http, succeeded=succeeded)


def holds(now, then):
    """Whether `now` has everything that `then` had. A later release may add fields."""
    if isinstance(then, dict):
        return all(name in now and holds(now[name], value) for name, value in then.items())
    return now == then


def test_ended_jobs_and_their_results_read_as_they_did(old):
    for status, job in old.ended.items():
        assert job["status"] == status
        assert holds(old.http.get(f"/v1/jobs/{job['id']}", headers=WAIT).json(), job)
        assert job["id"] in old.http.get("/v1/jobs", params={"status": status}).text


def test_an_old_result_gives_its_density_and_starts_a_new_job(old):
    reply = old.http.post(f"/v1/jobs/{old.succeeded['id']}/density", json={"points": old.density["points"]})
    np.testing.assert_allclose(reply.json()["log_density"], old.density["log_density"], rtol=1e-9)
    continued = solve(old.http, TINY | {"initial": {"type": "job", "id": old.succeeded["id"]}, "times": [2]})
    assert continued["result"]["settings"]["start_time"] == 1


def test_an_old_job_has_its_request_only_if_it_had_not_ended(old):
    assert "earlier release" in refusal(old.http.get(f"/v1/jobs/{old.succeeded['id']}/request"), "not_available")
    assert "seed" in old.http.get(f"/v1/jobs/{old.unfinished['queued']['id']}/request").json()


def test_an_old_idempotency_key_still_finds_its_job(old):
    assert submit(old.http, old.request, headers={"Idempotency-Key": "sample"})["id"] == old.succeeded["id"]


def test_unfinished_jobs_are_run(old):
    attempts = {was: reach(old.http, job, status="succeeded")["attempts"] for was, job in old.unfinished.items()}
    assert attempts == {"running": 2, "queued": 1}


@pytest.mark.parametrize("sample", ["result-2", "sensors-3", *(f"filter-{n}" for n in range(2, FORMAT_VERSION + 1))])
def test_each_later_format_of_results_reads_as_it_did(sample):
    result = Result.from_npz(DATA / sample / "result.npz")
    seen = json.loads((DATA / sample / "seen.json").read_text())
    assert holds(json.loads(result.to_json()), seen["result"])
    np.testing.assert_allclose(result.log_density_at(seen["points"]), seen["logs"], rtol=1e-9)
    assert result.as_initial().keys() == seen["initial"].keys() | {"states"}
    if result.after_then:
        rows = "points" if "points" in seen["initial"] else "means"
        np.testing.assert_allclose(result.as_initial()[rows], seen["initial"][rows], rtol=1e-9)
        assert result.as_initial()["as_of"] == seen["initial"]["as_of"]


def test_each_kind_of_density_function_reads_as_it_did_without_numba():
    program = """
import json, pathlib, sys, numpy, proxflow
for path in pathlib.Path(sys.argv[1]).glob("*.npz"):
    result, seen = proxflow.Result.from_npz(path), json.loads(path.with_suffix(".json").read_text())
    numpy.testing.assert_allclose(result.log_density_at(seen["points"]), seen["logs"], rtol=1e-7)
    assert result.functions[0] and len(result.as_initial()["weights"]) == seen["rows"]
    assert result.marginal("x").cdf[-1] > 0.99
    print(path.stem, "numba" in sys.modules)
"""
    lines = subprocess.check_output([sys.executable, "-c", program, DATA / "functions"], text=True).splitlines()
    assert sorted(lines) == [f"{name} False" for name in ("fence", "flow", "flow_from_laws", "series", "warp")]
