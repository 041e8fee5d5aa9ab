"""Getting the kernels ready: small jobs that reach them all, and a second process that compiles some meanwhile."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from proxflow.densities.fit.sums import Cloud, Components
from proxflow.expressions.assembler import Table
from proxflow.expressions.graph import Graph
from proxflow.kernels import cells, gaussian_sums, sigma_points
from proxflow.kernels.jit import KERNELS
from proxflow.laws.gaussians import Mixture

_MODEL = {"type": "gradient", "states": ["x", "y"], "potential": "x^4 + y^2", "beta": 1}
_HOPS = {"events": {"hop": {"rate": 1, "then": {"y": "-y"}}}}
_REQUEST = {"model": _MODEL, "initial": {"mean": [1, 0], "covariance": 1}, "times": [0.2], "seed": 0}
PLAIN_JOB = _REQUEST | {"ensemble": 2000}
"""It reaches the kernels that most jobs need."""


def small_jobs() -> Iterator[dict[str, Any]]:
    """Between them they reach each kernel that Python calls."""
    yield PLAIN_JOB
    crowd = {"model": _MODEL | {"interaction": "x^2"}, "method": "stepwise", "particles": 128, "step": 0.1}
    yield _REQUEST | crowd
    # It misses the tolerance, and so is projected.
    yield _REQUEST | {"times": [0.002], "ensemble": 256, "method": {"type": "mixture", "tolerance": 1e-9}}
    seen = {"times": [0.2], "values": [1], "function": "x", "covariance": 0.01}
    request = _REQUEST | {"observations": seen, "method": "samples", "smooth": True}
    yield request | {"ensemble": 1000, "step": 0.1}
    series = seen | {"times": [0.1, 0.15, 0.2], "values": [1, 1, 1], "covariance": 1}
    yield request | {"model": _MODEL | _HOPS, "observations": series, "smooth": False, "ensemble": 128, "step": 0.1}
    line = {"model": _MODEL | {"states": ["x"], "potential": "x^4"}, "initial": {"mean": [1], "covariance": 0.1}}
    yield request | line | {"times": [0.1, 0.2], "ensemble": 128}
    spring = line["model"] | {"potential": "x^2"}
    yield request | line | {"model": spring, "ensemble": 128}
    yield request | line | {"model": spring, "filter": "unscented", "ensemble": 128}


def load_callees() -> None:
    """Those that the loaded kernels can reach, though no job has yet."""
    while missing := [one for kernel in KERNELS for one in kernel.callees() if not one.is_loaded]:
        for callee in missing:
            callee.load()


def is_cached() -> bool:
    """Whether a whole warm-up has filled the cache. The kernels that stand apart are its last."""
    return all(kernel.disk.is_filled() for kernel in KERNELS if kernel.apart)


@cache
def compile_ahead() -> None:
    """On an empty cache, a second core compiles a mixture's kernels while the job compiles those of its paths."""
    if not gaussian_sums.sweep.disk.is_filled():
        start_helper(everything=False)


def start_helper(everything: bool) -> bool:
    """Returns whether one could be started. If it fails, each job just compiles what it needs."""
    # In a frozen or embedded Python the executable is somebody's application.
    if not Path(sys.executable or "").name.lower().startswith("python") or not gaussian_sums.sweep.disk.is_writable():
        return False
    program = "import sys; sys.path[:] = sys.argv[1:]; import proxflow.warming; proxflow.warming.help_parent()"
    command = [sys.executable, "-P", "-c", program + "; proxflow.warm_up()" * everything, *map(str, sys.path)]
    try:
        helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except OSError:
        return False
    threading.Thread(target=_reap, args=(helper,), daemon=True).start()
    return True


def _reap(helper: subprocess.Popen[bytes]) -> None:
    helper.wait()
    assert helper.stdin
    helper.stdin.close()


def help_parent() -> None:
    """The helper's first task. It ends with its parent, however that ends, since its input then closes."""
    threading.Thread(target=lambda: os.read(0, 1) or os._exit(0), daemon=True).start()
    load_mixture_kernels()


def load_mixture_kernels() -> None:
    """By direct calls, since a job would first wait for the kernels of its paths."""
    points = np.eye(2)
    weights = np.ones(2)
    cells.split_cells(points, weights, 1)
    Components(Mixture.single(np.zeros(2), np.eye(2))).log_density(Cloud(points, weights))
    routine = Table([], [Graph().zero]).routine()
    law = np.zeros((1, 1)), np.ones((1, 1, 1))
    sigma_points.propagate(routine, routine, np.empty((0, 2), np.int64), True, np.empty(0), np.empty((0, 1)), law)
