"""Jobs in parts, on the two workers of a real service. `test_store.py` has the rules, and `test_faults.py` a kill."""

import orjson
import pytest

import proxflow
from tests.service.support import (
    LARGE,
    TINY,
    WAIT,
    cancel,
    eventually,
    fetch,
    metric,
    reach,
    refusal,
    solve,
    submit,
    submit_batch,
)


def assert_as_in_the_library(result, request):
    expected = proxflow.propagate(request)
    assert expected.diagnostics["parts"] > 1
    assert orjson.loads(result.to_json()) | {"timings": 0} == orjson.loads(expected.to_json()) | {"timings": 0}


def test_items_of_a_batch_and_a_job_that_starts_from_one_have_the_numbers_of_the_library(http):
    batch = submit_batch(http, LARGE, [{"seed": 1}, {"seed": 2}])
    later = submit(http, LARGE | {"initial": {"type": "job", "id": batch["jobs"][1]}, "times": [1.5]})
    for id in (batch["jobs"][0], later["id"]):
        result = fetch(http, {"id": id})
        assert_as_in_the_library(result, http.get(f"/v1/jobs/{id}/request").json())


def test_the_error_of_a_part_is_the_jobs(http):
    request = LARGE | {"expectations": {"root": "sqrt(x + 1)"}}
    with pytest.raises(proxflow.SolveError) as expected:
        proxflow.propagate(request)
    error = submit(http, request, headers=WAIT)["error"]
    assert (error["type"], error["detail"]) == (f"urn:proxflow:{expected.value.code}", expected.value.detail)


def test_a_job_in_parts_moves_on_lets_a_small_one_by_and_can_be_canceled(http):
    job = submit(http, LARGE | {"ensemble": 10**7, "step": 0.005})
    eventually(lambda: metric(http, "proxflow_parts", status="running") == 2)
    before = reach(http, job, status="running", attempts=1)["progress"]
    refusal(http.get(f"/v1/jobs/{job['id']}.1"), "job_not_found")
    solve(http, TINY)
    eventually(lambda: reach(http, job, status="running", attempts=1)["progress"] > before)

    assert cancel(http, job)["status"] == "canceled"
    assert [metric(http, "proxflow_parts", status=status) for status in ("queued", "running")] == [0, 0]
