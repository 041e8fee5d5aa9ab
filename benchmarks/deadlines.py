"""How long the service takes, with its default settings, to send a large result, to refuse and to recover.

python -m benchmarks.deadlines [large_result] [refusals] [recoveries]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import orjson
import psutil

from benchmarks.oversized import OVERSIZED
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
    return next(one for one in launcher.family()[0].children() if word in one.name() or word in one.cmdline())


def peak_of_api(launcher: Process) -> str:
    status = Path(f"/proc/{child(launcher, 'api').pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return "".join(f", API's peak so far {int(line.split()[1]) >> 10} MB" for line in lines if "VmHWM" in line)


def large_result(http: httpx.Client, launcher: Process) -> None:
    request = WELL | {"method": "samples", "times": [0.01 * n for n in range(1, 8)], "step": 0.005, "particles": 10**6}
    job = http.post("/v1/jobs", json=request).raise_for_status().headers["Location"]
    seconds_until(lambda: http.get(job).json()["status"] == "succeeded")
    for format in ("npz", "json", "csv"):
        with http.stream("GET", f"{job}/result", params={"format": format}) as reply:
            size = sum(map(len, reply.raise_for_status().iter_raw()))
        print(f"{reply.elapsed.total_seconds():6.2f} s  {size / 1e6:.0f} MB of {format}{peak_of_api(launcher)}")
    http.delete(job)


def refusals(http: httpx.Client, launcher: Process) -> None:
    def send(name: str, body: bytes, route: str = "/v1/jobs") -> None:
        reply = http.post(route, content=body)
        print(f"{reply.elapsed.total_seconds():6.2f} s  {reply.status_code} for {name}{peak_of_api(launcher)}")

    for name, case in OVERSIZED.items():
        send(f"{name}, one too many", orjson.dumps(case.body(case.limit + 1)), case.route)
    for name, body in bad_bodies().items():
        send(name, body)
    for name, case in OVERSIZED.items():
        send(f"{name}, {case.most:,}", orjson.dumps(case.body(case.most)), case.route)
    with ThreadPoolExecutor(24) as pool:
        crowd = [orjson.dumps(WELL | {"times": list(range(2_900_000))})] * 24
        list(pool.map(send, ["one of 24 bodies of 2.9 million values at once"] * 24, crowd))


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
        act(child(launcher, "-server"))
        reply = http.get(job)
        print(f"{reply.elapsed.total_seconds():6.2f} s  {reply.status_code} while Redis is {fault}")


def main() -> None:
    with (
        tempfile.TemporaryDirectory(prefix="proxflow-") as directory,
        launched(Path(directory) / "data", workers=1) as (launcher, url),
        httpx.Client(base_url=url, timeout=60, trust_env=False) as http,
    ):
        for part in (large_result, refusals, recoveries):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(http, launcher)


if __name__ == "__main__":
    main()
