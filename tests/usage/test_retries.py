import asyncio
import signal
import socket
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from email.utils import formatdate

import pytest

import proxflow
from tests.service.support import ENDLESS, TINY, assert_same_numbers
from tests.usage.support import gateway, jobs_after, need, newest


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


@contextmanager
def answering(answer):
    """The port of a server that does this with each connection, and the list of those."""
    connections = []

    def serve():
        with suppress(OSError):
            while True:
                connections.append(listener.accept()[0])
                with connections[-1] as connection, suppress(OSError):
                    answer(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1], connections
        listener.shutdown(socket.SHUT_RDWR)


def ask_for_a_result(kind, url, timeout=None, **options):
    call = kind(url, **options).result("abc", timeout=timeout)
    return asyncio.run(call) if kind is proxflow.AsyncClient else call


@pytest.mark.parametrize("kind", [proxflow.Client, proxflow.AsyncClient])
def test_a_timeout_covers_a_reply_that_trickles(kind, monkeypatch):
    def trickle(connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2000\r\n\r\n")
        for _ in range(2000):
            connection.sendall(b" ")
            time.sleep(0.01)

    monkeypatch.setattr("proxflow.client.connection._GRACE_SECONDS", 0.3)
    with answering(trickle) as (port, _), pytest.raises(proxflow.UnreachableError, match="before the reply was whole"):
        ask_for_a_result(kind, f"http://127.0.0.1:{port}", timeout=0)


@pytest.mark.parametrize("kind", [proxflow.Client, proxflow.AsyncClient])
def test_a_tls_alert_is_retried_and_then_named(kind, tmp_path, monkeypatch):
    need("openssl")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    words = "req -x509 -nodes -newkey ed25519 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *words.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    context.verify_mode = ssl.CERT_REQUIRED

    def demand_a_certificate(connection):
        with suppress(ssl.SSLError):
            context.wrap_socket(connection.dup(), server_side=True)
        while connection.recv(4096):  # Closing first could reset the connection ahead of the alert.
            pass

    with (
        answering(demand_a_certificate) as (port, connections),
        pytest.raises(proxflow.UnreachableError, match="ALERT"),
    ):
        ask_for_a_result(kind, f"https://127.0.0.1:{port}", retry_seconds=0.2)
    assert len(connections) > 1
