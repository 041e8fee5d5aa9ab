import asyncio
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType

import numpy as np
import pytest

import proxflow
from tests.service.support import DIVERGING, ENDLESS, FITTED, TINY, assert_same_numbers
from tests.usage.support import AWKWARD, MISTYPED, jobs_after, newest

POINTS = np.random.default_rng(1).normal(size=(2, 40)).astype(np.float32).T


def test_exports():
    assert sorted(proxflow.__all__) == [
        *("AsyncClient", "BusyError", "Client", "DivergedError", "JobCanceledError", "JobNotFinishedError"),
        *("JobNotFoundError", "LimitError", "Limits", "ProxflowError", "Request", "RequestError", "Result"),
        *("ServiceError", "SolveError", "UnauthorizedError", "UnavailableError", "UnreachableError"),
        *("propagate", "propagate_many", "validate", "warm_up"),
    ]
    assert set(proxflow.__all__) <= set(dir(proxflow))
    for name in proxflow.__all__:
        export = getattr(proxflow, name)
        if name.endswith("Error"):
            copy = pickle.loads(pickle.dumps(export("why", "code")))
            assert isinstance(copy, proxflow.ProxflowError)
            assert (type(copy), str(copy), copy.code) == (export, "why", "code")


def test_a_round_trip_loads_no_heavy_library(service_url):
    program = f"""
import asyncio, sys, proxflow
proxflow.Client().propagate({TINY}).to_csv()
asyncio.run(proxflow.AsyncClient().propagate_many({TINY}, [{{}}]))
print(*sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", program], env={"PROXFLOW_URL": service_url}, text=True)
    assert "httpx" in output.split()
    assert not {"numba", "sympy", "matplotlib", "scipy", "fastapi", "stonesoup"} & set(output.split())


@pytest.mark.parametrize(
    "request_",
    [
        AWKWARD,
        TINY | {"initial": {"type": "particles", "points": POINTS, "weights": np.arange(40)}, "particles": None},
        TINY | {"times": np.array([0.5, 1]), "seed": np.uint64(2**63 + 1), "step": np.float32(0.1)},
        MappingProxyType(TINY | {"times": range(1, 3)}),
        proxflow.Request(**TINY),
    ],
    ids=["names", "strided float32", "numpy scalars", "mapping", "Request"],
)
def test_propagate_gives_what_the_library_gives(client, request_):
    remote, local = client.propagate(request_), proxflow.propagate(request_)
    assert_same_numbers(remote, local)
    assert (remote.settings, remote.to_csv("summary")) == (local.settings, local.to_csv("summary"))


@pytest.mark.parametrize(
    ("request_", "kind"),
    [
        (MISTYPED, proxflow.RequestError),
        (TINY | {"step": float("nan")}, proxflow.RequestError),
        (TINY | {"initial": {"mean": np.array([0, np.inf]), "covariance": 1}}, proxflow.RequestError),
        (TINY | {"times": object()}, proxflow.RequestError),
        (TINY | {"ensemble": 10**9}, proxflow.LimitError),
        (DIVERGING | {"seed": 1}, proxflow.DivergedError),
        (TINY | {"expectations": {"root": "sqrt(-1 - x^2)"}}, proxflow.SolveError),
    ],
)
def test_errors_are_those_of_the_library(client, request_, kind):
    with pytest.raises(kind) as local:
        proxflow.propagate(request_)
    with pytest.raises(kind) as remote:
        client.propagate(request_)
    assert (remote.type, vars(remote.value)) == (local.type, vars(local.value))


def test_a_job_from_submission_to_deletion(client):
    job, shares = client.submit(FITTED, ttl=500), []
    ended = client.wait(job, progress=shares.append)
    assert (ended.status, shares[-1], client.status(job.id)) == ("succeeded", 1, ended)
    assert (ended.expires_at - ended.finished_at).total_seconds() == pytest.approx(500, abs=0.01)
    assert job.id in [one.id for one in client.list("succeeded")]

    result, density = client.result(job), client.density(job, POINTS, time=0.5)
    assert density.time == 0.5
    np.testing.assert_allclose(density.log_density, result.log_density_at(POINTS, 0.5), rtol=1e-12)
    np.testing.assert_allclose(client.marginal(job, "y").cdf, result.marginal("y").cdf, rtol=1e-12)
    with pytest.raises(proxflow.RequestError, match="not an output time"):
        client.marginal(job, "y", 0.7)

    client.delete(job)
    for call in (client.status, client.delete, client.result, client.cancel):
        with pytest.raises(proxflow.JobNotFoundError):
            call(job)


def test_a_job_that_has_not_ended(client):
    job = client.submit(ENDLESS)
    try:
        for call in (client.wait, client.result):
            for timeout in (0, 0.05):
                with pytest.raises(proxflow.JobNotFinishedError, match=job.id):
                    call(job, timeout=timeout)
        with pytest.raises(proxflow.JobNotFinishedError):
            client.delete(job)
    finally:
        client.cancel(job)
    assert client.wait(job).status == "canceled"
    with pytest.raises(proxflow.JobCanceledError):
        client.result(job)


def test_propagate_cancels_the_job_that_it_leaves(client):
    def stop_once_running(share):
        if share > 0:
            raise ZeroDivisionError

    earlier = newest(client)
    with pytest.raises(ZeroDivisionError, match="is canceled"):
        client.propagate(ENDLESS, progress=stop_once_running)
    with pytest.raises(proxflow.JobNotFinishedError):
        client.propagate(ENDLESS, timeout=0)
    assert [job.status for job in jobs_after(client, earlier)] == ["canceled"] * 2


def test_propagate_does_not_fill_the_store(client):
    client.propagate(TINY)
    small = newest(client)
    assert (small.expires_at - small.finished_at).total_seconds() <= 301
    assert client.propagate(TINY | {"particles": 5000, "ensemble": 5000}).points.shape == (2, 5000, 2)
    assert newest(client).id == small.id


def test_a_key_of_ones_own_finds_the_job_again(client):
    job = client.submit(TINY, idempotency_key="scan 17")
    assert client.submit(TINY, idempotency_key="scan 17").id == job.id
    with pytest.raises(proxflow.RequestError) as caught:
        client.submit(FITTED, idempotency_key="scan 17")
    assert caught.value.code == "idempotency_conflict"
    client.wait(job)
    with pytest.raises(proxflow.UnavailableError):
        client.density(job, [[0, 0]])


def test_threads_share_a_client_and_the_list_turns_pages(client, monkeypatch):
    earlier, seeds = newest(client), list(range(12))
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(client.propagate, [TINY | {"seed": seed} for seed in seeds])
        assert [result.settings.seed for result in results] == seeds
    monkeypatch.setattr("proxflow.client.jobs._PAGE_SIZE", 5)
    assert len({job.id for job in jobs_after(client, earlier)}) == len(seeds)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: proxflow.Client("localhost:8000"), "http://"),
        (lambda _: proxflow.Client("http://127.0.0.1:99999"), "http://"),
        (lambda _: proxflow.Client(api_key="two words"), "API key"),
        (lambda client: client.submit(TINY, idempotency_key="é"), "idempotency key"),
        (lambda client: client.submit(TINY, ttl=-1), "ttl"),
        (lambda client: client.status(""), "its id"),
        (lambda client: client.result({"id": "a"}), "its id"),
        (lambda client: client.propagate(TINY, timeout=float("nan")), "timeout"),
        (lambda client: list(client.list("done")), "status"),
    ],
)
def test_bad_arguments_are_named(client, call, words):
    with pytest.raises(proxflow.RequestError, match=words):
        call(client)


def test_a_caller_can_check_cut_down_keep_find_and_repeat(client):
    request = FITTED | {"metadata": {"test": "of a caller"}}
    client.validate(request)
    with pytest.raises(proxflow.RequestError, match="/model/drift/1"):
        client.validate(MISTYPED)
    job = client.submit(request)
    assert client.fields(job, "mean") == {"mean": (result := client.result(job)).mean.tolist(), "warnings": []}
    assert client.initial(job, 0.5, max_components=1) == result.as_initial(0.5)
    assert client.request(job) == request
    assert [one.id for one in client.list(metadata=request["metadata"])] == [job.id]
    with pytest.raises(proxflow.DivergedError):
        client.initial(client.submit(DIVERGING))


def test_an_async_client_serves_one_loop_after_another_until_it_is_closed(service_url):
    patient, blocking = proxflow.AsyncClient(service_url), proxflow.Client(service_url)
    job = asyncio.run(patient.submit(TINY))
    assert asyncio.run(patient.fields(job, "times"))["times"] == TINY["times"]
    asyncio.run(patient.close())
    blocking.close()
    for call in (lambda: asyncio.run(patient.status(job)), lambda: blocking.status(job)):
        with pytest.raises(proxflow.ServiceError, match="has been closed"):
            call()


def test_a_header_that_cannot_be_sent_is_refused(service_url):
    with pytest.raises(proxflow.RequestError, match="X-Request-Id"):
        proxflow.Client(service_url, headers={"X-Request-Id": "a\nb"}).submit(TINY)
