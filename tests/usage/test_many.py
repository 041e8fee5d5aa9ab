"""`propagate_many` in process and on both clients, `AsyncClient`, and `proxflow run --sweep`."""

import asyncio
import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import proxflow
from service.cli import app
from tests.service.support import DIVERGING, ENDLESS, TINY, assert_same_numbers
from tests.usage.support import gateway, jobs_after, newest

TRACKS = [{"initial": {"mean": np.array([k, 0.1], np.float32)}} for k in range(3)]
SWEPT = TINY | {"model": TINY["model"] | {"drift": ["-k*x", "-y"], "parameters": {"k": 1}}}


@pytest.mark.parametrize("common_noise", [False, True])
def test_the_library_and_the_client_give_the_same_numbers(client, common_noise, monkeypatch):
    monkeypatch.setattr("proxflow.client.jobs._FIRST_ITEMS", 2)
    earlier, shares = newest(client), []
    local = proxflow.propagate_many(proxflow.Request(**TINY), iter(TRACKS), common_noise=common_noise)
    remote = client.propagate_many(TINY, TRACKS, common_noise=common_noise, progress=shares.append)
    for ours, theirs in zip(local, remote, strict=True):
        assert_same_numbers(ours, theirs)
    assert [result.mean[-1, 0] for result in local] == pytest.approx(np.arange(3) / np.e, abs=0.2)
    assert np.array_equal(local[0].points[..., 1], local[1].points[..., 1]) == common_noise
    assert (shares[-1], jobs_after(client, earlier)) == (1, [])
    assert client.propagate_many(TINY, []) == proxflow.propagate_many(TINY, []) == []


@pytest.mark.parametrize(
    ("item", "kind", "words"),
    [
        (DIVERGING, proxflow.DivergedError, "Item 1: "),
        ({"times": [2, 1]}, proxflow.RequestError, "/items/1/times/1: "),
        ({"step": float("nan")}, proxflow.RequestError, "/items/1/step: "),
        ({"initial": {"mean": np.array([0, np.inf])}}, proxflow.RequestError, "/items/1/initial/mean/1: "),
        ({"times": np.array([1], "m8[D]")}, proxflow.RequestError, "/items/1/times: "),
    ],
)
def test_an_error_names_its_item(client, item, kind, words):
    for solver in (proxflow, client):
        with pytest.raises(kind, match=f"^{words}") as caught:
            solver.propagate_many(TINY, [{}, item])
        assert caught.value.index == 1


def test_an_error_that_is_raised_cancels_the_other_items(client):
    with pytest.raises(proxflow.DivergedError, match="is canceled"):
        client.propagate_many(TINY, [DIVERGING, ENDLESS])
    assert newest(client).status == "canceled"


def test_errors_can_take_the_place_of_results(client):
    local, remote = (one.propagate_many(TINY, [DIVERGING, {}], return_errors=True) for one in (proxflow, client))
    assert (type(remote[0]), vars(remote[0])) == (proxflow.DivergedError, vars(local[0]))
    assert_same_numbers(local[1], remote[1])


def test_a_batch_from_submission_to_deletion_through_lost_replies(client, service_url):
    earlier = newest(client)
    with gateway(service_url) as server, proxflow.Client(server.url) as faulty:
        server.faults += ["drop"]
        batch = faulty.submit_batch(TINY, [{}, ENDLESS], ttl=500)
        client.wait(batch.jobs[0])
        with pytest.raises(proxflow.JobNotFinishedError, match="still running, at 50%"):
            faulty.batch_results(batch, timeout=0)
        assert faulty.cancel_batch(batch) == faulty.batch_status(batch.id)
        server.faults += [None, "cut"]
        kinds = [type(outcome) for outcome in faulty.batch_results(batch, return_errors=True)]
        assert (kinds, len(jobs_after(client, earlier))) == ([proxflow.Result, proxflow.JobCanceledError], 2)
        server.faults += ["drop"]
        faulty.delete_batch(batch)
    with pytest.raises(proxflow.JobNotFoundError):
        client.batch_status(batch)


def test_both_clients_have_the_same_methods():
    def methods(kind):
        return {name: inspect.signature(one).parameters for name, one in vars(kind).items() if name[0] != "_"}

    assert methods(proxflow.AsyncClient) == methods(proxflow.Client)


def test_tasks_share_an_async_client_and_cancelling_one_cancels_its_work(client, service_url):
    async def cancel_once_running(call, *arguments):
        running = asyncio.Event()
        task = asyncio.create_task(call(*arguments, progress=lambda _: running.set()))
        await running.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    async def main():
        async with proxflow.AsyncClient(service_url) as remote:
            one, many = await asyncio.gather(remote.propagate(TINY), remote.propagate_many(TINY, [{"seed": 1}]))
            # The blocking client works inside a loop too, as in a notebook.
            assert_same_numbers(one, client.propagate(TINY))
            assert_same_numbers(one, many[0])
            earlier = await anext(remote.list())
            await asyncio.gather(
                cancel_once_running(remote.propagate, ENDLESS),
                cancel_once_running(remote.propagate_many, ENDLESS, [{}, {}]),
            )
            assert [job.status for job in jobs_after(client, earlier)] == ["canceled"] * 3

    asyncio.run(main())


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, ["run", "-", *words], input=json.dumps(SWEPT), catch_exceptions=False)


@pytest.mark.parametrize("remote", [False, True])
def test_a_sweep_runs_every_combination(sweep, service_url, remote):
    words = ["--sweep", "k=1,2.5", "--sweep", "initial.mean=[1,0],[3,0]", "--common-noise", "--summary", "all.csv"]
    done = sweep(*words, "-o", "all.json", "-o", "run{item}.npz", *["--url", service_url] * remote)
    assert done.exit_code == 0 and "k=2.5 initial.mean=[3,0]" in done.stdout
    expected = proxflow.propagate_many(
        SWEPT, [{"model": {"parameters": {"k": 2.5}}, "initial": {"mean": [3, 0]}, "seed": 1}]
    )
    assert_same_numbers(proxflow.Result.from_npz("run3.npz"), expected[0])
    assert json.loads(Path("all.json").read_text())["items"][3]["metadata"] == {"k": "2.5", "initial.mean": "[3,0]"}
    table = pd.read_csv("all.csv").query("time == 1")
    assert table["metadata.k"].tolist() == [1, 1, 2.5, 2.5]
    assert table["mean.x"].iloc[3] == pytest.approx(expected[0].mean[-1, 0])


def test_a_sweep_saves_the_other_runs_when_one_fails(sweep):
    done = sweep("--sweep", 'expectations.e=x,"sqrt(-1 - x^2)"', "--summary", "all.csv")
    assert done.exit_code == 1 and "error (expectation_not_finite): expectations.e=sqrt" in done.stderr
    assert pd.read_csv("all.csv")["status"].tolist() == ["succeeded", "succeeded", "failed"]


def test_a_swept_seed_is_used_as_it_is(sweep):
    items = json.loads(sweep("--sweep", "seed=1,2", "-q", "-o", "-").stdout)["items"]
    assert [item["result"]["settings"]["seed"] for item in items] == [1, 2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--sweep k", "Write a path and its values"),
        ("--sweep k=1 --sweep k=2", "swept twice"),
        ("--sweep k=1 --sweep model.parameters.k=2", "swept twice"),
        ("--sweep model.parameters.kk=1,2", "no use for 'kk'"),
        ("--sweep step=0.1,-1", "/items/1/step"),
        ("--sweep k=1,2 --plot a.png", "Put {item} in its name"),
        ("--common-noise", "there is none"),
        (" ".join(f"--sweep {name}=0,1,2,3,4,5,6,7,8,9" for name in "abcde"), "the limit is 10,000"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(sweep, words, cause):
    done = sweep(*words.split())
    assert done.exit_code == 2 and cause in done.stderr
