"""The routes of batches, on a real service."""

import asyncio
import io
import json

import numpy as np
import pandas as pd
import pytest

import proxflow
from proxflow.batches.items import Items
from proxflow.requests.patches import merge
from service.api.backend import Backend
from service.api.batch_submission import Inspection
from service.settings import Settings
from tests.service.support import (
    DIVERGING,
    ENDLESS,
    TINY,
    WAIT,
    assert_same_numbers,
    eventually,
    fetch,
    metric,
    refusal,
    solve,
    submit_batch,
)

NOTES = {'=name, "x"': "=1+1", "track": "007", "k": "-0.5", "θ": "a\nb"}
MIXED = [{"metadata": NOTES}, DIVERGING, {"times": [2], "expectations": {"up": "x > 0"}}]


@pytest.fixture(scope="module")
def mixed(http):
    return submit_batch(http, TINY, MIXED, headers=WAIT, params={"ttl": 500})


def results(http, batch, **query):
    return http.get(f"/v1/batches/{batch['id']}/results", params=query, headers=WAIT)


def seeds(http, request, items, **options):
    batch = submit_batch(http, request, items, **options)
    return [item["result"]["settings"]["seed"] for item in results(http, batch).json()["items"]]


def test_each_item_is_an_ordinary_job(http, mixed):
    counts = {"queued": 0, "running": 0, "succeeded": 2, "failed": 1, "canceled": 0}
    assert (mixed["status"], mixed["counts"]) == ("ended", counts)
    assert http.get(f"/v1/batches/{mixed['id']}").json() == mixed
    jobs = [http.get(f"/v1/jobs/{id}").json() for id in mixed["jobs"]]
    assert [job.get("metadata") for job in jobs] == [NOTES, None, None]
    assert {(job["batch"], job["expires_at"]) for job in jobs} == {(mixed["id"], mixed["expires_at"])}
    last = fetch(http, jobs[2])
    assert_same_numbers(last, proxflow.propagate(TINY | MIXED[2] | {"seed": last.settings.seed}))


def test_a_single_job_repeats_its_metadata_only_if_it_has_any(http):
    assert solve(http, TINY | {"metadata": NOTES})["metadata"] == NOTES
    assert not {"metadata", "batch"} & solve(http, TINY).keys()


def test_results_as_json_and_npz_are_those_of_the_jobs(http, mixed):
    items = results(http, mixed).json()["items"]
    assert [("result" in item, "error" in item) for item in items] == [(True, False), (False, True), (True, False)]
    assert items[1]["error"]["type"] == "urn:proxflow:diverged"
    assert items[2]["result"] == http.get(f"/v1/jobs/{mixed['jobs'][2]}/result").json()
    assert results(http, mixed, start=1, count=1).json()["items"] == items[1:2]
    refusal(results(http, mixed, start=3), "invalid_request", "/start")
    with np.load(io.BytesIO(results(http, mixed, format="npz").content)) as file:
        assert file.files == ["format_version", "item.0", "result.0", "item.1", "item.2", "result.2"]
        assert json.loads(file["item.1"].tobytes()) == items[1]
        assert np.load(io.BytesIO(file["result.2"]))["mean"].tolist() == items[2]["result"]["mean"]


def test_the_csv_has_every_items_columns_and_metadata_stays_text(http, mixed):
    content = io.BytesIO(results(http, mixed, format="csv").content)
    table = pd.read_csv(content, dtype={"metadata.track": str})
    assert table["item"].tolist() == [0, 0, 1, 2]
    assert table.loc[0, [f"metadata.{name}" for name in NOTES]].tolist() == ["'=1+1", "007", -0.5, "a\nb"]
    assert table.loc[2].dropna().tolist() == [1, "failed", "diverged"]
    last = fetch(http, {"id": mixed["jobs"][2]})
    assert table.loc[3, ["time", "mean.y", "expectation.up"]].tolist() == pytest.approx(
        [2, last.mean[0, 1], *last.expectations["up"].value], rel=1e-14
    )


def test_large_results_are_streamed_between_small_ones(http):
    large = {"particles": 40_000, "ensemble": 40_000, "step": 0.5}
    batch = submit_batch(http, TINY, [{}, large, {}])
    with np.load(io.BytesIO(results(http, batch, format="npz").content)) as file:
        for index, id in enumerate(batch["jobs"]):
            assert file[f"result.{index}"].tobytes() == http.get(f"/v1/jobs/{id}/result?format=npz").content
    assert http.delete(f"/v1/batches/{batch['id']}").status_code == 204


def test_noise_differs_unless_it_is_common_or_an_item_has_a_seed(http):
    items = [{}, {"seed": None}, {"seed": 1}]
    first, second = seeds(http, TINY, items), seeds(http, TINY | {"seed": 2}, items)
    assert (first[2], second[2], len({*first, *second})) == (1, 1, 5)
    drawn = seeds(http, TINY | {"seed": None}, items, common_noise=True)
    assert drawn[0] == drawn[1] != drawn[2] == 1


@pytest.mark.parametrize(
    ("target", "patch", "merged"),
    [
        ({"a": {"b": 1, "c": 2}}, {"a": {"b": None, "d": 3}}, {"a": {"c": 2, "d": 3}}),
        ({"a": [{"b": 1}]}, {"a": [None]}, {"a": [None]}),
        ({"a": "text", "e": None}, {"a": {"b": {"c": None}}}, {"a": {"b": {}}, "e": None}),
    ],
)
def test_a_patch_is_merged_as_rfc_7386_says_and_changes_nothing_shared(target, patch, merged):
    before = json.dumps(target)
    assert (merge(target, patch), json.dumps(target)) == (merged, before)


@pytest.mark.parametrize(
    ("changes", "code", "pointer"),
    [
        ({"items": [{}, {}, {"model": {"drift": ["-x", "2y"]}}]}, "invalid_request", "/items/2/model/drift/1"),
        ({"items": [{"ensemble": 10**9}, {}]}, "limit_exceeded", "/items/0/ensemble"),
        ({"items": [{}, {"times": None}]}, "invalid_request", "/items/1/times"),
        ({"items": [{}, {"metadata": {"a": 1}}]}, "invalid_request", "/items/1/metadata/a"),
        ({"items": [{}, 3]}, "invalid_request", "/items/1"),
        ({"items": [json.loads('{"a":' * 99 + "1" + "}" * 99)]}, "invalid_request", "/items/0"),
        ({"items": []}, "invalid_request", "/items"),
        ({"items": [{}] * 10_001}, "limit_exceeded", "/items"),
        ({"items": [{}] * 9000, "request": TINY | {"times": list(range(9000))}}, "limit_exceeded", "/items"),
        ({"items": [{"particles": 10**6, "ensemble": 10**6}] * 99}, "limit_exceeded", "/items"),
        ({"request": TINY | {"step": -1}}, "invalid_request", "/request/step"),
        ({"request": TINY | {"seed": -1}}, "invalid_request", "/request/seed"),
        ({"common_noise": "no"}, "invalid_request", "/common_noise"),
        ({"seed": 1}, "invalid_request", "/seed"),
    ],
)
def test_one_fault_refuses_the_whole_batch_and_is_named(http, changes, code, pointer):
    before = metric(http, "proxflow_jobs_submitted_total")
    refusal(http.post("/v1/batches", json={"request": TINY, "items": [{}, {}]} | changes), code, pointer)
    assert metric(http, "proxflow_jobs_submitted_total") == before


def test_a_batch_that_would_take_too_long_to_check_is_refused_after_a_sample():
    backend = Backend(Settings(redis_url="unix:///unused", max_batch_check_seconds=0.01))
    inspection = Inspection(backend, "me", Items({"request": TINY, "items": [{}] * 10_000}))
    with pytest.raises(proxflow.LimitError, match=r"would take about .* the limit is 0\.01"):
        asyncio.run(inspection.run())


def test_the_room_reserved_for_an_item_follows_its_own_observations():
    def observed(count):
        times = np.linspace(0.001, 1, count).tolist()
        return {"observations": {"times": times, "values": [0] * count, "function": "x", "covariance": 1}}

    items = Items({"request": TINY, "items": [{}, observed(1), observed(1000)]})
    jobs = asyncio.run(Inspection(Backend(Settings(redis_url="unix:///unused")), "me", items).run())
    assert jobs[0].reserved < jobs[1].reserved < jobs[2].reserved - 1000 * 5 * 8


def test_items_go_on_from_the_jobs_of_an_earlier_batch(http, mixed):
    request = {name: value for name, value in TINY.items() if name != "initial"} | {"times": [3]}
    first, failed, last = ({"initial": {"type": "job", "id": id}} for id in mixed["jobs"])
    items = results(http, submit_batch(http, request, [first, last])).json()["items"]
    assert [item["result"]["settings"]["start_time"] for item in items] == [1, 2]
    reply = http.post("/v1/batches", json={"request": request, "items": [first, failed]})
    refusal(reply, "invalid_request", "/items/1/initial/id")


def test_a_repeat_gets_the_same_batch_until_that_is_deleted(http):
    key = {"Idempotency-Key": "one batch"}
    first = submit_batch(http, TINY, [{}], headers=key)
    assert submit_batch(http, TINY, [{}], headers=key | WAIT)["jobs"] == first["jobs"]
    refusal(http.post("/v1/batches", json={"request": TINY, "items": [{}, {}]}, headers=key), "idempotency_conflict")
    assert http.delete(f"/v1/batches/{first['id']}").status_code == 204
    refusal(http.get(f"/v1/batches/{first['id']}"), "batch_not_found")
    refusal(http.get(f"/v1/jobs/{first['jobs'][0]}"), "job_not_found")
    assert submit_batch(http, TINY, [{}], headers=key)["id"] != first["id"]


def test_a_batch_runs_on_every_worker_and_a_cancel_keeps_what_has_ended(http):
    batch = submit_batch(http, TINY, [{}, {}, ENDLESS, ENDLESS, ENDLESS])
    path, busy = f"/v1/batches/{batch['id']}", {"queued": 1, "running": 2, "succeeded": 2, "failed": 0, "canceled": 0}
    eventually(lambda: http.get(path).json()["counts"] == busy)
    for reply in (http.get(f"{path}/results"), http.delete(path)):
        assert "3 of the batch's 5 jobs" in refusal(reply, "batch_not_finished")
    assert http.get(path).json()["ready"] == len(http.get(f"{path}/results?count=2").json()["items"]) == 2
    refusal(http.get(f"{path}/results?count=3"), "batch_not_finished")
    assert http.delete(f"/v1/jobs/{batch['jobs'][0]}").status_code == 204
    ended = http.post(f"{path}/cancel").json()
    assert (ended["status"], ended["counts"]["canceled"]) == ("ended", 3)
    assert http.post(f"{path}/cancel").json() == ended
    items = results(http, batch).json()["items"]
    assert [item["status"] for item in items] == ["deleted", "succeeded", *["canceled"] * 3]
    assert [item.get("error", {}).get("status") for item in items] == [404, None, 409, 409, 409]


def test_a_single_job_overtakes_a_large_batch(http):
    batch = submit_batch(http, TINY | {"ensemble": 20_000, "step": 0.001}, [{}] * 300)
    solve(http, TINY)
    assert http.post(f"/v1/batches/{batch['id']}/cancel").json()["counts"]["canceled"] > 150
