"""What the service adds to a small job: a filter's prediction over HTTP, beside the same call in process.

python -m benchmarks.latency
"""

import statistics
import time
from collections.abc import Callable

import httpx
import numpy as np
import orjson

import proxflow
from benchmarks.serving import serving

REPEATS = 300
WAIT = {"Prefer": "wait=30"}
STEP = {
    "model": {"type": "sde", "states": ["x", "v"], "drift": ["v", "x - x^3 - v/2"], "diffusion": [0, 0.5]},
    "initial": {"type": "particles", "points": np.random.default_rng(0).normal(size=(1000, 2))},
    "times": [1],
    "step": 0.01,
    "method": "samples",
    "seed": 1,
}


def ways(http: httpx.Client) -> dict[str, Callable[[], object]]:
    """Each starts from a NumPy array, and ends with the result read."""

    def post(**headers: str) -> dict:
        body = orjson.dumps(STEP, option=orjson.OPT_SERIALIZE_NUMPY)
        return orjson.loads(http.post("/v1/jobs", content=body, headers=headers).raise_for_status().content)

    def as_npz() -> object:
        reply = http.get(f"/v1/jobs/{post()['id']}/result?format=npz", headers=WAIT)
        return proxflow.Result.from_npz(reply.raise_for_status().content)

    return {
        "in process": lambda: proxflow.propagate(STEP),
        "submit with Prefer: wait, JSON": lambda: post(**WAIT)["result"],
        "submit, then wait for NPZ": as_npz,
    }


def main() -> None:
    with serving() as url, httpx.Client(base_url=url, trust_env=False) as http:
        calls = ways(http)
        times: dict[str, list[float]] = {name: [] for name in calls}
        # In turns, so that a busy moment on the machine falls on all alike.
        for _ in range(REPEATS):
            for name, call in calls.items():
                began = time.perf_counter()
                call()
                times[name].append(1000 * (time.perf_counter() - began))
    base = statistics.median(times["in process"])
    print(f"{'milliseconds':32} {'median':>7} {'added':>7} {'p90':>7}")
    for name, taken in times.items():
        median = statistics.median(taken)
        print(f"{name:32} {median:7.1f} {median - base:7.1f} {np.percentile(taken, 90):7.1f}")


if __name__ == "__main__":
    main()
