"""Rows for how time and memory grow with the size of a job."""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

import proxflow
from benchmarks.cases import CASES, Request, sde
from benchmarks.speed.filters import TRACK, pendulum, track_starts
from benchmarks.speed.table import STEPWISE, WELL, Rows, times_the_time
from benchmarks.timing import duration, race


def driven(rows: int) -> Request:
    """A double well that is pushed by an input with so many rows."""
    times = np.arange(rows) / 10
    request = sde("x - x^3 + u", 0.5, 0, 0.1, times[-1:], method="samples")
    request["model"]["inputs"] = {"u": {"times": times, "values": np.random.default_rng(0).normal(0, 0.5, rows)}}
    return request


def tenfold(client: proxflow.Client) -> Rows:
    """Over HTTP."""
    jobs: dict[str, tuple[int, Callable[[int], Callable[[], object]]]] = {
        "observations": (100, lambda count: partial(client.propagate, pendulum(count))),
        "input rows": (1000, lambda count: partial(client.propagate, driven(count))),
        "batch items": (100, lambda count: partial(client.propagate_many, TRACK, track_starts(count))),
        "output times": (
            10,
            lambda count: partial(client.propagate, WELL | {"times": np.linspace(0, 3, count + 1)[1:]}),
        ),
    }
    for what, (count, job) in jobs.items():
        many, few = race(job(10 * count), job(count), rounds=3)
        beside = f"{count:,}: {duration(few.seconds)}"
        yield f"{10 * count:,} {what}", duration(many.seconds), beside, times_the_time(many.seconds, few.seconds)


_ALONE = """
import json, re, sys, proxflow
proxflow.warm_up()
seconds = proxflow.propagate(json.load(sys.stdin)).timings.total
print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""


def alone(request: Request) -> tuple[float, str]:
    """Seconds in a process of its own, and those with its peak memory."""
    done = subprocess.run(
        [sys.executable, "-c", _ALONE], input=json.dumps(request), capture_output=True, text=True, check=True
    )
    seconds, megabytes = map(float, done.stdout.split())
    return seconds, f"{duration(seconds)}, {megabytes:.0f} MB"


def scaling(client: proxflow.Client) -> Rows:
    small, large = (alone(WELL | {"ensemble": size}) for size in (10**5, 10**6))
    yield "An ensemble of 10⁶", large[1], f"10⁵: {small[1]}", times_the_time(large[0], small[0])
    yield "Default job, 10 states", alone(CASES["wells_10d"].request)[1], "", ""
    yield (
        "`stepwise` at 10,000 points, 50 steps",
        alone(STEPWISE | {"particles": 10_000, "times": [0.05]})[1],
        "",
        "",
    )
