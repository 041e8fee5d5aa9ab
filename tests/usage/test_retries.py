import signal
import socket
import time
from email.utils import formatdate

import pytest

import proxflow
from tests.service.support import ENDLESS, TINY, assert_same_numbers
from tests.usage.support import gateway, jobs_after, newest


@pytest.fixture
def faulty(service_url):
    with gateway(service_url) as server, proxflow.Client(server.url) as server.client:
        yield server


def test_a_round_trip_is_two_calls_on_one_connection(faulty):
    for _ in range(3):
        faulty.client.propagate(TINY)
    assert [method for method, _, _ in faulty.calls] == ["POST", "GET"] * 3
    assert faulty.calls[1][1].endswith("/result?format=npz")
    assert len({port for _, _, port in faulty.calls}) == 1


def test_lost_replies_make_no_second_job(faulty, client):
    earlier = newest(client)
    faulty.faults += ["drop", (502, {}), None, "cut", "drop"]
    assert_same_numbers(faulty.client.propagate(TINY), proxflow.propagate(TINY))
    assert len(faulty.calls) == 6
    (job,) = jobs_after(client, earlier)

    faulty.faults.append("drop")
    faulty.client.delete(job)
    assert not jobs_after(client, earlier)


def test_retry_after_is_honoured(faulty):
    faulty.faults.append((429, {"Retry-After": "1"}))
    began = time.monotonic()
    assert faulty.client.submit(TINY).id
    assert time.monotonic() - began >= 1


@pytest.mark.parametrize("when", ["3600", formatdate(time.time() + 3600, usegmt=True)], ids=["seconds", "date"])
def test_a_wait_past_the_retries_is_an_error_at_once(faulty, when):
    faulty.faults.append((503, {"Retry-After": when}))
    with pytest.raises(proxflow.BusyError, match="503"):
        faulty.client.propagate(TINY)
    assert len(faulty.calls) == 1


@pytest.mark.parametrize("status", [200, 404, 500])
def test_another_programs_reply_is_not_retried(faulty, status):
    faulty.faults.append((status, {}))
    with pytest.raises(proxflow.ServiceError, match="Check the URL"):
        faulty.client.result("abc")
    assert len(faulty.calls) == 1


def test_no_service():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(proxflow.UnreachableError, match=address) as caught:
            proxflow.Client(f"http://me:secret@{address}", retry_seconds=0.2).propagate(TINY)
    assert "secret" not in str(caught.value)


def test_ctrl_c_during_submission_cancels_the_job(faulty, client):
    def interrupt_once(reply):
        faulty.upstream.event_hooks["response"].clear()
        signal.raise_signal(signal.SIGINT)

    earlier = newest(client)
    faulty.upstream.event_hooks["response"].append(interrupt_once)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="is canceled"):
            faulty.client.propagate(ENDLESS)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert [job.status for job in jobs_after(client, earlier)] == ["canceled"]
