"""What monitors, caches and readers of `/docs` expect of HTTP, and what large transfers may hold."""

import asyncio
import json

import pytest
from pydantic import TypeAdapter

import proxflow
from api_schemas.job import JobWithResult
from benchmarks.oversized import OVERSIZED
from proxflow.errors import ProxflowError
from proxflow.outputs.formats.csv import csv_pieces
from proxflow.outputs.formats.json import json_pieces
from service.api.room import Room
from tests.service.support import TINY, WAIT, refusal, solve, submit_batch


@pytest.mark.parametrize("path", ["/", "/healthz", "/readyz", "/metrics", "/v1/examples"])
def test_head_answers_as_get_does(http, path):
    head, get = http.head(path), http.get(path)
    assert (head.status_code, head.content) == (200, b"")
    assert head.headers["content-type"] == get.headers["content-type"]


@pytest.mark.parametrize(("wait", "applied"), [("wait=50", "wait=50"), ("wait=49.500", "wait=49.5")])
def test_every_line_of_prefer_counts(http, wait, applied):
    reply = http.post("/v1/jobs", json=TINY, headers=[("Prefer", "respond-async"), ("Prefer", wait)])
    assert (reply.headers["preference-applied"], reply.json()["status"]) == (applied, "succeeded")


def test_no_cache_may_keep_what_depends_on_the_key_or_the_time(http):
    job = f"/v1/jobs/{solve(http, TINY)['id']}"
    for path in (job, f"{job}/result", f"{job}/result.npz", "/v1/jobs", "/v1/jobs/gone", "/readyz"):
        headers = http.get(path).headers
        assert headers["cache-control"] == "no-store" and "Authorization" in headers["vary"], path


def test_each_format_has_a_route_of_its_own(http):
    batch = submit_batch(http, TINY, [{}], headers=WAIT)
    for path in (f"/v1/jobs/{batch['jobs'][0]}/result", f"/v1/batches/{batch['id']}/results"):
        assert http.get(f"{path}.csv").content == http.get(path, params={"format": "csv"}).content
        assert http.get(f"{path}.npz").content.startswith(b"PK")


def test_each_example_in_the_reference_is_a_reply_that_could_come(http):
    operations = [one for path in http.get("/openapi.json").json()["paths"].values() for one in path.values()]
    for status, reply in (pair for operation in operations for pair in operation["responses"].items()):
        if int(status) >= 400:
            examples = reply["content"]["application/problem+json"]["examples"]
            assert {one["value"]["status"] for one in examples.values()} == {int(status)}
            assert all(one["value"]["type"] == f"urn:proxflow:{code}" for code, one in examples.items())
    (accepted,) = (one["responses"]["202"] for one in operations if one["operationId"] == "submit_job")
    for status, example in accepted["content"]["application/json"]["examples"].items():
        job = TypeAdapter(JobWithResult).validate_json(json.dumps(example["value"]))
        assert (job.status, bool(job.error), bool(job.finished_at)) == (status, status == "failed", job.ended)


@pytest.mark.parametrize("name", OVERSIZED)
def test_every_list_and_table_has_a_limit(http, name):
    case = OVERSIZED[name]
    reply = http.post(case.route, json=case.body(case.limit + 1))
    assert reply.status_code == 422, reply.text[:300]
    refusal(reply, reply.json()["type"].rpartition(":")[2])
    assert reply.json()["errors"][0]["pointer"].startswith(case.pointer)


@pytest.mark.parametrize("name", ["definitions", "inputs", "boundaries", "events"])
def test_a_long_table_is_refused_before_its_entries_are_read(name):
    model = TINY["model"] | {name: dict.fromkeys(map(str, range(1001)))}
    with pytest.raises(proxflow.LimitError, match=f"^/model/{name}: Needs 1,001"):
        proxflow.validate(TINY | {"model": model})


def test_a_large_result_is_written_in_small_pieces():
    result = proxflow.propagate(TINY | {"particles": 100_000, "ensemble": 100_000})
    pieces = list(json_pieces(result))
    assert json.loads(b"".join(pieces))["points"] == result.points.tolist()
    assert max(map(len, [*pieces, *csv_pieces(result, "points")])) < 2e6 < result.points.nbytes


def test_large_things_wait_for_room_and_small_ones_never_do():
    async def crowd():
        room = Room("bodies", largest=1000, count=1, patience=0.01)
        async with room.taken(900), room.taken(100), room.taken(3):
            with pytest.raises(ProxflowError, match="busy with other large bodies"):
                await room.taken(10).__aenter__()
        async with room.taken(1000):
            return True

    assert asyncio.run(crowd())
