"""Runs the examples in README.md and docs/*.md, against a real service where they name one.

A page's blocks run from top to bottom, and share their Python and shell variables. Their folder starts with
only `examples/` and `proxflow/examples/` in it.

- `python`: always runs.
- `json`: is solved if it has a `model`, an `initial` and `times`, unless it is saved for a later block to run.
- `sh`, `bash`: runs if it has `curl` or `proxflow run`, without its lines that install or start something.

`localhost:8000` and `127.0.0.1:8000` stand for the service. On the line above a block,
`<!-- file: NAME -->` also saves it, `<!-- fails -->` expects an error, and `<!-- skip -->` leaves it out.
"""

import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import ncx2
from typer.testing import CliRunner

import proxflow
from service.cli import app
from tests.usage.support import ROOT, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
ADDRESS = re.compile(r"(http://)?(localhost|127\.0\.0\.1):8000")
SET_UP = re.compile(r"^(\w+=\S+ )*(make|pip|git|cd|docker|source|proxflow (serve|api|worker))\b.*$", re.MULTILINE)
SHELL = """
set -aeo pipefail
curl() {{ command curl --fail --show-error --noproxy '*' "$@"; }}
[ ! -f .variables ] || . ./.variables
{}
export -p > .variables
"""


class Reader:
    """Someone who follows one page."""

    def __init__(self, page, client):
        self.page, self.client, self.names = page, client, {"__name__": "__main__"}

    def follow(self, url):
        text = ADDRESS.sub(url, self.page.read_text(encoding="utf-8"))
        for block in BLOCK.finditer(text):
            note, language, code = block.groups("")
            if note.startswith("file: "):
                Path(note.removeprefix("file: ")).write_text(code, encoding="utf-8")
            run = {"python": self.python, "json": self.json, "sh": self.shell, "bash": self.shell}.get(language)
            if run and note != "skip" and not (language == "json" and note.startswith("file: ")):
                failure = pytest.raises((proxflow.ProxflowError, subprocess.CalledProcessError))
                with failure if note == "fails" else nullcontext():
                    run(code, line=text.count("\n", 0, block.start(3)))
        return self.names

    def python(self, code, line):
        exec(compile("\n" * line + code, self.page, "exec"), self.names)

    def json(self, code, line):
        if all(f'"{field}":' in code for field in ("model", "initial", "times")):
            request = json.loads(code)
            assert self.client.propagate(request).times.size, f"{self.page}:{line}"

    def shell(self, code, line):
        if re.fullmatch(r"proxflow run [^\n|<>$]*\n", code):  # A new process would take longer than the job.
            done = CliRunner().invoke(app, shlex.split(code)[1:], catch_exceptions=False)
            if done.exit_code:
                raise subprocess.CalledProcessError(done.exit_code, f"{code}{done.stderr}")
        elif re.search(r"\b(curl|proxflow run) ", code):
            need(*re.findall(r"\b(?:curl|jq)\b", code))
            path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
            script = SHELL.format(SET_UP.sub("", code.replace(".venv/bin/", "")))
            subprocess.run(
                ["bash", "-c", script], env=os.environ | {"PATH": path}, stdin=subprocess.DEVNULL, check=True
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, client, service_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PROXFLOW_URL", service_url)
    for folder in ("examples", "proxflow/examples"):
        shutil.copytree(ROOT / folder, folder, ignore=shutil.ignore_patterns("__*"))
    names = Reader(page, client).follow(service_url)
    if page.name == "forecasting.md":
        check_forecast(names["above"], names["cap"])
    if page.name == "fitting.md":
        nile = names["nile"]
        assert np.round([*nile.fit.estimate.values(), nile.mean[0, 0], nile.std[0, 0]]).tolist() == [38, 123, 799, 74]
    if page.name == "sensors.md":
        track = names["track"]
        assert track.sensors[1].rejected.tolist() == [3] and not track.warnings
        assert track.mean[-1, 0] == pytest.approx(60.3, abs=2 * track.std[-1, 0])


def check_forecast(above, cap):
    """The figures that the guide quotes. The rate's exact law is a scaled noncentral chi-square."""
    decay = math.exp(-0.6 * 5)
    scale = 0.1**2 * (1 - decay) / (4 * 0.6)
    exact = ncx2.sf(0.06 / scale, 4 * 0.6 * 0.04 / 0.1**2, 0.03 * decay / scale)
    assert round(exact, 2) == 0.13
    assert above.value[-1] == pytest.approx(exact, abs=4 * above.stderr[-1])
    # The backward equation, by finite differences.
    rates, gap = np.linspace(0, 0.06, 601, retstep=True)
    drift, spread = 0.6 * (0.04 - rates[:-1]) / (2 * gap), 0.1**2 * rates[:-1] / (2 * gap**2)
    generator = np.diag(-2 * spread) + np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
    generator[0, :2] = -2 * drift[0], 2 * drift[0]
    exact = 1 - expm(5 * generator)[300].sum()
    assert round(exact, 2) == 0.62
    assert cap.probability[-1] == pytest.approx(exact, abs=4 * cap.probability_stderr[-1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], name
