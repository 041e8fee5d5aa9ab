"""Runs the examples in README.md and docs/*.md, against a real service where they name one.

A page's blocks run from top to bottom, and share their Python and shell variables. Their folder starts with
only `examples/` and `proxflow/examples/` in it.

- `python`: always runs.
- `json`: is solved if it has a `model`, an `initial` and `times`.
- `sh`, `bash`: runs if it has `curl` or `proxflow run`, without its lines that install or start something.

`localhost:8000` and `127.0.0.1:8000` stand for the service. On the line above a block,
`<!-- file: NAME -->` also saves it, `<!-- fails -->` expects an error, and `<!-- skip -->` leaves it out.
"""

import json
import math
import os
import re
import shutil
import subprocess
import sysconfig
from contextlib import nullcontext
from pathlib import Path

import pytest
from scipy.stats import ncx2, norm

import proxflow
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
            if run and note != "skip":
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
        if re.search(r"\b(curl|proxflow run) ", code):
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
        check_forecast(names["above"], names["crossed"])


def check_forecast(above, crossed):
    """The figures that the guide quotes. The rate's exact law is a scaled noncentral chi-square."""
    decay = math.exp(-0.6 * 5)
    scale = 0.1**2 * (1 - decay) / (4 * 0.6)
    exact = ncx2.sf(0.06 / scale, 4 * 0.6 * 0.04 / 0.1**2, 0.03 * decay / scale)
    assert round(exact, 2) == 0.13
    assert above.value[-1] == pytest.approx(exact, abs=4 * above.stderr[-1])
    assert crossed.value[-1] == pytest.approx(0.61, abs=4 * crossed.stderr[-1])


def test_the_guides_way_to_a_first_crossing_is_short_by_the_root_of_the_step():
    """Looking once in a step h is like moving a Brownian motion's barrier out by 0.5826 √h."""
    model = {"type": "sde", "states": ["x", "above"], "drift": [0, "x > 1"], "diffusion": [1, 0]}
    request = {
        "model": model,
        "initial": {"mean": [0, 0], "covariance": 0},
        "times": [1],
        "method": "samples",
    }
    for step in (0.01, 0.001):
        options = {"step": step, "expectations": {"crossed": "above > 0"}, "seed": 1}
        crossed = proxflow.propagate(request | options).expectations["crossed"]
        exact = 2 * norm.sf((1 + 0.5826 * step**0.5) / (1 - step) ** 0.5)
        assert crossed.value[0] == pytest.approx(exact, abs=4 * crossed.stderr[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], name
