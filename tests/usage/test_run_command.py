import json
import os
import pty
import select
import signal
import socket
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np
import pytest
from typer.testing import CliRunner

import proxflow
from benchmarks.serving import PROXFLOW
from proxflow.examples import example, example_names
from service.cli import app
from service.cli.run_command.tables import number
from tests.service.support import DIVERGING, ENDLESS, PATIENCE_SECONDS, TINY, assert_same_numbers
from tests.usage.support import AWKWARD, EXPECTATIONS, FAR, MISTYPED, POINT, STATES, WALLED, newest


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny.json").write_text(json.dumps(TINY))


def run(*words, request=None):
    return CliRunner().invoke(app, ["run", *words], input=json.dumps(request), catch_exceptions=False)


def rows(output):
    return [line.split() for line in output.splitlines()]


def test_tables_hold_the_results_figures_and_the_users_names():
    done, result = run("-", request=AWKWARD), proxflow.propagate(AWKWARD)
    assert (done.exit_code, done.stderr) == (0, "")
    moments, quantiles = (row[2:] for row in rows(done.stdout) if row[:2] == ["1", "NA"])
    expected = result.mean[1, 3], result.mean_stderr[1, 3], result.std[1, 3]
    np.testing.assert_allclose(np.array(moments, float), expected, atol=0.001)
    np.testing.assert_allclose(np.array(quantiles, float), result.quantiles[1, :, 3], atol=0.006)
    assert all(f" {name} " in done.stdout for name in STATES + EXPECTATIONS)


def test_events_are_printed():
    output, event = run("-", request=WALLED).stdout, proxflow.propagate(WALLED).events["kick"]
    (figures,) = (row[2:] for row in rows(output) if row[:2] == ["1", "kick"])
    np.testing.assert_allclose(np.array(figures[::2], float), [event.probability[1], event.count[1]], atol=0.001)
    assert "Still moving at the last time" in output


def test_no_digit_that_matters_is_lost():
    output = run("-", request=FAR | {"quantiles": [level / 20 for level in range(1, 20)]}).stdout
    moments, quantiles = (row[2:] for row in rows(output) if row[:2] == ["1", "x"])
    assert 0 < abs(float(moments[0]) - 42_000_000.5) < 0.0004
    assert len({float(cell) for cell in quantiles}) == 19
    assert [number(*pair) for pair in [(1234.5, 250), (-1e-9, 0.01), (3.14159e-9, 2e-12), (0.5, 0)]] == [
        *("1234", "0.000", "3.1416e-09", "0.5")
    ]


def test_a_long_table_says_what_it_leaves_out():
    output = run("-", request=TINY | {"times": list(range(1, 301)), "step": 0.5}).stdout
    assert "100 of 300 output times" in output
    assert ["300", "y"] in [row[:2] for row in rows(output)]


@pytest.mark.parametrize("remote", [False, True])
def test_every_output(tmp_path, service_url, remote):
    kinds = ["marginals", "timings"] if remote else ["moments"]
    plots = [f"--plot={kind}={kind}.png" for kind in kinds] + ["--plot=cloud.png"]
    outputs = ["-o", "r.npz", "-o", "r.json", "-o", "r.CSV", "-o", "-", "--summary", "s.csv"]
    done = run("tiny.json", *outputs, *plots, *(["--url", service_url] if remote else []))
    assert done.exit_code == 0
    result = proxflow.Result.from_npz("r.npz")
    assert_same_numbers(result, proxflow.propagate(TINY))
    assert done.stdout_bytes.strip() == (tmp_path / "r.json").read_bytes() == result.to_json()
    assert "Moments" in done.stderr
    assert (tmp_path / "r.CSV").read_bytes() == result.to_csv()
    assert (tmp_path / "s.csv").read_bytes() == result.to_csv("summary")
    pictures = {path.read_bytes() for path in tmp_path.glob("*.png")}
    assert [picture[:4] for picture in pictures] == [b"\x89PNG"] * len(plots)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "r.json").write_text(json.dumps(AWKWARD, ensure_ascii=False, indent=1), encoding, newline="\r\n")
    assert json.loads(run("r.json", "-o", "-").stdout)["states"] == STATES


def test_quiet_still_warns():
    done = run("-", "-q", request=POINT)
    assert (done.exit_code, done.stdout) == (0, "")
    assert proxflow.propagate(POINT).warnings[0].message in done.stderr


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("request_", "code", "words"),
    [(MISTYPED, 2, "/model/drift/1: "), ([1], 2, "JSON object"), (DIVERGING, 1, "error (diverged)")],
)
def test_a_failure_has_its_code_and_spares_the_files(tmp_path, service_url, remote, request_, code, words):
    done = run("-", "-o", "tiny.json", *(["--url", service_url] if remote else []), request=request_)
    assert (done.exit_code, done.stdout) == (code, "")
    assert words in done.stderr
    assert json.loads((tmp_path / "tiny.json").read_text()) == TINY


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.json", "Cannot read missing.json"),
        ("tiny.json -o ./tiny.json", "the request itself"),
        ("- -o nowhere/r.npz", "folder that does not exist"),
        ("- -o r.xlsx", "must end in .json or .npz or .csv"),
        ("- -o r.csv --summary r.csv", "named twice"),
        ("- --plot moment=m.png", "Did you mean 'moments'"),
        ("- --plot moments", "must end in .png"),
        ("- --url localhost:8000", "http://"),
    ],
)
def test_a_slip_is_found_before_the_run(words, cause):
    done = run(*words.split(), request=DIVERGING)
    assert done.exit_code == 2
    assert cause in done.stderr


def test_no_service():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        done = run("tiny.json", "--url", f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert done.exit_code == 3
    assert "proxflow serve" in done.stderr


@pytest.mark.parametrize(("remote", "sign"), [(False, signal.SIGINT), (True, signal.SIGTERM)])
def test_a_terminal_shows_progress_and_ctrl_c_cancels(tmp_path, client, service_url, remote, sign):
    (tmp_path / "endless.json").write_text(json.dumps(ENDLESS))
    screen, terminal = pty.openpty()
    command = [*PROXFLOW, "run", "endless.json", *(["--url", service_url] if remote else [])]
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        try:
            read_until(screen, b"Solving")
            process.send_signal(sign)
            read_until(screen, b"is canceled." if remote else b"Interrupted.")
            assert process.wait(PATIENCE_SECONDS) == 128 + sign
        finally:
            process.kill()
            os.close(screen)
    assert not remote or newest(client).status == "canceled"


def read_until(screen, words):
    seen, deadline = b"", time.monotonic() + PATIENCE_SECONDS
    while words not in seen:
        assert select.select([screen], [], [], max(deadline - time.monotonic(), 0))[0], seen[-500:]
        seen += os.read(screen, 4096)


def test_examples_are_listed_printed_and_run_by_name():
    listed = CliRunner().invoke(app, ["examples"]).stdout
    assert [row[0] for row in rows(listed)] == example_names() and min(map(len, rows(listed))) > 5
    assert json.loads(CliRunner().invoke(app, ["examples", "neuron"]).stdout) == example("neuron")
    assert json.loads(run("interest_rate", "--set", "ensemble=1000", "-o", "-").stdout)["states"] == ["rate"]
    for done in (run("interest_rat"), CliRunner().invoke(app, ["examples", "interest_rat"])):
        assert done.exit_code == 2 and "Did you mean 'interest_rate'" in done.stderr


def test_a_plots_states_times_and_format_are_chosen(tmp_path):
    assert run("tiny.json", "--plot", "density:y@1=a.svg", "--plot", "cloud@0.5,1=b.pdf").exit_code == 0
    picture = (tmp_path / "a.svg").read_text()
    assert "<!-- y -->" in picture and "<!-- x -->" not in picture
    assert (tmp_path / "b.pdf").read_bytes().startswith(b"%PDF")
    done = run("tiny.json", "--plot", "density:z=c.png", "-o", "kept.npz")
    assert done.exit_code == 1 and "'z' is not a state" in done.stderr and (tmp_path / "kept.npz").exists()


def test_the_module_runs_and_tells_its_version():
    said = subprocess.check_output([sys.executable, "-m", "proxflow", "--version"], text=True)
    assert proxflow.__version__ == version("proxflow") and proxflow.__version__ in said
