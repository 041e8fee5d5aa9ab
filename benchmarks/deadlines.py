"""How long the service takes, with its default settings, to recover, to cancel and to refuse.

python -m benchmarks.deadlines
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import orjson
import psutil

from benchmarks.serving import Process, launched
from proxflow.examples import example

WELL = example("double_well")
ENDLESS = WELL | {"method": "samples", "step": 0.0002, "times": [1000]}


def exploding_request() -> dict[str, Any]:
    """Each entry is a product of all 128 states, and Stratonovich calculus needs its derivatives."""
    states = [f"x{index}" for index in range(128)]
    drift = ["*".join(f"sin({name}+{row})" for name in states) for row in range(128)]
    model = {"type": "sde", "states": states, "drift": drift, "diffusion": drift, "calculus": "stratonovich"}
    return WELL | {"model": model, "initial": {"mean": [0] * 128, "covariance": 1}, "integrator": "implicit"}


def bad_bodies() -> dict[str, bytes]:
    def potential(text: str) -> dict[str, Any]:
        return WELL | {"model": WELL["model"] | {"potential": text}}

    requests = {
        "a tower of powers": potential("9^9^9^9 * x"),
        "an expression of 10 MB": potential("x+" * 5_000_000 + "y"),
        "an expression 5,000 deep": potential("(" * 5000 + "x" + ")" * 5000),
        "derivatives that explode": exploding_request(),
        "10^15 paths": WELL | {"ensemble": 10**15},
        "a body of 40 MB": potential(" " * 40_000_000),
        "16 million values": WELL | {"times": [0] * 16_000_000},
        "2.9 million output times": WELL | {"times": list(range(2_900_000))},
        "950,000 particles, too large a result": WELL
        | {"initial": {"type": "particles", "points": [[0.5, 1]] * 950_000}, "times": list(range(100))},
    }
    return {name: orjson.dumps(request) for name, request in requests.items()}


def seconds_until(condition: Callable[[], object]) -> float:
    began = time.monotonic()
    while time.monotonic() - began < 120:
        with suppress(httpx.TransportError):
            if condition():
                return time.monotonic() - began
        time.sleep(0.01)
    raise TimeoutError


def child(launcher: Process, word: str) -> psutil.Process:
    return next(one for one in launcher.family()[0].children() if word in (one.name(), *one.cmdline()))


def refusals(http: httpx.Client, launcher: Process) -> None:
    status = Path(f"/proc/{child(launcher, 'api').pid}/status")
    for name, body in bad_bodies().items():
        reply = http.post("/v1/jobs", content=body)
        lines = status.read_text().splitlines() if status.exists() else []
        peak = "".join(f", API's peak so far {int(line.split()[1]) >> 10} MB" for line in lines if "VmHWM" in line)
        print(f"{reply.elapsed.total_seconds():6.2f} s  {reply.status_code} for {name}{peak}")


def recoveries(http: httpx.Client, launcher: Process) -> None:
    def submit() -> str:
        return http.post("/v1/jobs", json=ENDLESS).raise_for_status().headers["Location"]

    def until_running(job: str, attempt: int = 1) -> float:
        wanted = {"status": "running", "attempts": attempt}
        return seconds_until(lambda: wanted.items() <= http.get(job).json().items())

    first, job = submit(), submit()
    until_running(first)
    http.post(f"{first}/cancel")
    print(f"{until_running(job):6.2f} s  from a cancel until its worker runs the next job")

    child(launcher, "worker").kill()
    print(f"{until_running(job, 2):6.2f} s  from SIGKILL of the worker until its job runs again")
    launcher.kill()
    launcher.start()
    print(f"{until_running(job, 3):6.2f} s  from a restart, after SIGKILL of everything, until the job runs")

    for fault, act in (("frozen", psutil.Process.suspend), ("dead", psutil.Process.kill)):
        act(child(launcher, "valkey-server"))
        reply = http.get(job)
        print(f"{reply.elapsed.total_seconds():6.2f} s  {reply.status_code} while Redis is {fault}")


def main() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="proxflow-") as directory,
        launched(Path(directory) / "data", workers=1) as (launcher, url),
        httpx.Client(base_url=url, timeout=60, trust_env=False) as http,
    ):
        refusals(http, launcher)
        recoveries(http, launcher)


if __name__ == "__main__":
    main()
