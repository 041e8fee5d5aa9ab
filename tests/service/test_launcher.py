"""`proxflow serve` and the other commands, as an operator meets them."""

import signal
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from benchmarks.serving import PROXFLOW, Process, launched
from tests.service.support import (
    ENDLESS,
    LASTING,
    QUICK_RECOVERY,
    TINY,
    WAIT,
    assert_same_numbers,
    connect,
    eventually,
    fetch,
    is_alive,
    reach,
    redis_server,
    solve,
    submit,
)


@pytest.fixture(scope="module")
def serve(tmp_path_factory):
    # Too long for a socket's path, and awkward in a URL.
    data = tmp_path_factory.mktemp("serve") / ("données de l'été #1 " + "x" * 90)
    with launched(data, 1, QUICK_RECOVERY) as (launcher, url), connect(url) as http:
        yield SimpleNamespace(launcher=launcher, http=http, data=data, port=http.base_url.port)


def command(tmp_path, *words, **settings):
    """The exit code and output of a command that is expected to refuse."""
    env = {f"PROXFLOW_{name.upper()}": value for name, value in settings.items()}
    process = Process([*PROXFLOW, *words], tmp_path / "log", env)
    try:
        code = process.popen.wait(90)
    finally:
        process.kill()
    assert "Traceback" not in process.log.read_text()
    return code, process.log.read_text()


def children(launcher):
    return launcher.family()[0].children()


def store_of(launcher):
    (store,) = [child for child in children(launcher) if "-server" in child.name()]
    return store


def test_it_says_when_it_is_ready_and_listens_on_its_one_port_only(serve):
    eventually(lambda: f"proxflow is ready at http://127.0.0.1:{serve.port}\n" in serve.launcher.log.read_text())
    listening = {
        tuple(link.laddr)
        for process in serve.launcher.family()
        for link in process.net_connections("inet")
        if link.status == "LISTEN"
    }
    assert listening == {("127.0.0.1", serve.port)}

    (path,) = {link.laddr for link in store_of(serve.launcher).net_connections("unix") if link.laddr}
    assert stat.S_IMODE(serve.data.joinpath(path).stat().st_mode) == 0o600
    assert stat.S_IMODE(serve.data.stat().st_mode) == 0o700
    assert stat.S_IMODE((serve.data / "appendonlydir").stat().st_mode) == 0o700


def test_a_second_launcher_on_the_directory_is_refused(serve, tmp_path):
    code, output = command(tmp_path, "serve", "--port", 0, "--data-dir", serve.data)
    assert code == 2 and "in use by another" in output
    solve(serve.http, TINY)


def test_killed_children_are_restarted(serve, undisturbed):
    job = reach(serve.http, submit(serve.http, LASTING), status="running")
    before = serve.launcher.family()[1:]
    for child in children(serve.launcher):
        child.kill()

    assert reach(serve.http, job, status="succeeded")["attempts"] == 2
    assert_same_numbers(fetch(serve.http, job), undisturbed)
    assert not any(map(is_alive, before))
    assert f"job={job['id']} lost its worker" in serve.launcher.log.read_text()


def test_the_next_launcher_ends_what_a_crash_left_and_resumes_from_the_data_directory(serve, undisturbed):
    done = solve(serve.http, TINY)
    running = reach(serve.http, submit(serve.http, LASTING), status="running")
    queued = submit(serve.http, TINY)
    family, store = serve.launcher.family(), store_of(serve.launcher)
    for process in family:
        process.suspend()
    store.kill()
    serve.launcher.popen.kill()
    serve.launcher.popen.wait()
    # As a crash in the middle of a write leaves it.
    with max(serve.data.glob("appendonlydir/*.incr.aof")).open("ab") as journal:
        journal.write(b"*3\r\n$3\r\nSET\r\n$5\r\nto")
    assert any(map(is_alive, family))
    serve.launcher.start()

    assert reach(serve.http, running, status="succeeded")["attempts"] == 2
    assert_same_numbers(fetch(serve.http, running), undisturbed)
    assert_same_numbers(fetch(serve.http, queued), fetch(serve.http, done))
    assert not any(map(is_alive, family))


def test_ctrl_c_answers_waiters_hands_jobs_back_and_leaves_no_process(serve):
    """This leaves the service stopped, so it is the last to use it."""
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(submit, serve.http, ENDLESS, headers=WAIT)
        eventually(lambda: serve.http.get("/v1/jobs", params={"status": "running"}).json()["jobs"])
        family, kind = serve.launcher.family(), store_of(serve.launcher).name().removesuffix("-server")
        serve.launcher.popen.send_signal(signal.SIGINT)
        job = waiter.result()
    assert serve.launcher.popen.wait(60) == 0
    assert not any(map(is_alive, family))

    with redis_server(kind, serve.data) as server:
        server.client.swapdb(0, 2)
        assert server.client.hmget(f"proxflow:job:{job['id']}", "status", "attempts") == [b"queued", b"0"]


def test_a_damaged_store_stops_the_launcher_and_is_left_as_it_was(tmp_path):
    journal = tmp_path / "data" / "appendonlydir"
    journal.mkdir(parents=True)
    (journal / "appendonly.aof.manifest").write_text("not a manifest\n")
    code, output = command(tmp_path, "serve", "--port", 0, "--workers", 1, "--data-dir", journal.parent)
    assert code == 2 and "store process cannot start" in output
    assert (journal / "appendonly.aof.manifest").read_text() == "not a manifest\n"


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        code, output = command(tmp_path, "serve", "--port", port, "--data-dir", tmp_path / "data")
    assert code == 2 and f"port {port}" in output and "--port" in output


def test_listening_beyond_loopback_needs_keys_or_the_named_opt_out(tmp_path):
    flags = ["--host", "0.0.0.0", "--port", 0, "--data-dir", tmp_path / "data"]
    code, output = command(tmp_path, "serve", *flags, api_key_s="oops")
    assert code == 2 and "PROXFLOW_ALLOW_UNAUTHENTICATED" in output
    assert "PROXFLOW_API_KEY_S is not a setting, and is ignored. Did you mean 'PROXFLOW_API_KEYS'?" in output


@pytest.mark.parametrize("role", ["api", "worker"])
def test_one_role_alone_needs_a_redis_url(tmp_path, role):
    code, output = command(tmp_path, role)
    assert code == 2 and "needs PROXFLOW_REDIS_URL" in output


def test_bad_settings_are_named_without_quoting_secrets(tmp_path):
    code, output = command(tmp_path, "api", max_states="many", redis_url="http://:hush@x", api_keys="hush hush")
    assert code == 2 and "hush" not in output
    assert all(f"PROXFLOW_{name}: " in output for name in ("MAX_STATES", "REDIS_URL", "API_KEYS"))
