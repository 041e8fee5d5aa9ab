"""What a filter step costs through the client, beside the same call in process.

Run `python -m benchmarks.filter_step [URL]`. With no URL it starts a service of its own.
"""

import sys
import time
from contextlib import nullcontext

import numpy as np

import proxflow
from benchmarks.serving import serving

WARM_UP, ROUNDS = 20, 300


def filter_step() -> dict:
    """1,000 weighted particles of a noisy pendulum, moved by 100 steps."""
    generator = np.random.default_rng(1)
    points, weights = generator.normal(size=(1000, 2)), generator.random(1000)
    return {
        "model": {"type": "sde", "states": ["x", "v"], "drift": ["v", "-sin(x)"], "diffusion": [0, 0.5]},
        "initial": {"type": "particles", "points": points, "weights": weights},
        "times": [1],
        "step": 0.01,
        "method": "samples",
        "seed": 1,
    }


def measure(url: str) -> dict[str, np.ndarray]:
    """Milliseconds for each call. The two ways take turns, so that both meet the same load."""
    request = filter_step()
    with proxflow.Client(url) as client:
        ways = {"in process": proxflow.propagate, "through the client": client.propagate}
        spans: dict[str, list[float]] = {name: [] for name in [*ways, "the client's own CPU"]}
        for _ in range(WARM_UP + ROUNDS):
            for name, propagate in ways.items():
                began, cpu = time.perf_counter(), time.thread_time()
                propagate(request)
                spans[name].append(time.perf_counter() - began)
            spans["the client's own CPU"].append(time.thread_time() - cpu)
    return {name: 1000 * np.array(seconds[WARM_UP:]) for name, seconds in spans.items()}


if __name__ == "__main__":
    with nullcontext(sys.argv[1]) if sys.argv[1:] else serving() as address:
        figures = measure(address)
    figures["difference"] = figures["through the client"] - figures["in process"]
    for what, milliseconds in figures.items():
        median, slow = np.quantile(milliseconds, [0.5, 0.95])
        print(f"{what:22} median {median:6.2f} ms, 95% {slow:6.2f} ms")
