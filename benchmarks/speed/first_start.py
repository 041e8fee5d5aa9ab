"""Rows for a start with no compiled kernels."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import proxflow
from benchmarks.serving import serving
from benchmarks.speed.table import WELL, Rows
from benchmarks.timing import duration


def _python(program: str, cache: dict[str, str]) -> None:
    subprocess.run([sys.executable, "-c", f"import proxflow; {program}"], env=os.environ | cache, check=True)


def cold_start(client: proxflow.Client) -> Rows:
    """Each from the start of its process, once on an empty cache and once on the usual one."""

    def served(cache: dict[str, str]) -> float:
        with serving(env=cache) as url, proxflow.Client(url) as connection:
            connection.propagate(WELL)
            return time.monotonic()

    starts: dict[str, Callable[[dict[str, str]], float | None]] = {
        "Default job in a new process": partial(_python, f"proxflow.propagate({WELL!r})"),
        "`proxflow serve`, to its first result": served,
    }
    for work, start in starts.items():
        with tempfile.TemporaryDirectory() as folder:
            seconds = []
            for cache in ({"NUMBA_CACHE_DIR": folder}, {}):
                began = time.monotonic()
                seconds.append((start(cache) or time.monotonic()) - began)
        cold, warm = seconds
        yield f"{work}, on an empty cache", duration(cold), f"Compiled: {duration(warm)}", f"+{duration(cold - warm)}"
