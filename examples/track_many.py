"""Tracks many targets by range and bearing, from asyncio. Start `proxflow serve` first.

Each scan of the radar is one batch, with a job for each target. A job starts from that target's last posterior.

    python examples/track_many.py [URL]
"""

import asyncio
import sys
from typing import Any

import numpy as np

import proxflow

RANGE_ERROR, BEARING_ERROR, MANOEUVRE = 5.0, 0.01, 1.0
FILTER: dict[str, Any] = {
    "model": {
        "type": "sde",
        "states": ["x", "y", "vx", "vy"],
        "drift": ["vx", "vy", 0, 0],
        "diffusion": [0, 0, MANOEUVRE, MANOEUVRE],
    },
    "observations": {
        "function": ["sqrt(x^2 + y^2)", "atan2(y, x)"],
        "covariance": [RANGE_ERROR**2, BEARING_ERROR**2],
        "periods": [None, "2*pi"],
    },
    "method": {"type": "mixture", "tolerance": 0.5, "max_components": 4},
    "integrator": "exponential",
    "step": 0.25,
    "ensemble": 2000,
    "particles": 10,
    "seed": 1,
}


def scan(targets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Moves the targets on by one second, and measures them."""
    kicks = MANOEUVRE * rng.standard_normal((2, len(targets), 2))
    targets[:, :2] += targets[:, 2:] + kicks[0] / 2 + kicks[1] / 12**0.5
    targets[:, 2:] += kicks[0]
    exact = np.c_[np.hypot(*targets[:, :2].T), np.arctan2(targets[:, 1], targets[:, 0])]
    return exact + rng.normal(0, [RANGE_ERROR, BEARING_ERROR], exact.shape)


async def track(url: str, count: int = 20, scans: int = 6) -> tuple[float, float]:
    """Returns the error in position after the last scan, and the error that the filter expects."""
    rng, spreads = np.random.default_rng(1), np.array([30.0, 30, 10, 10])
    guesses = np.c_[rng.uniform(-2000, 2000, (count, 2)), np.zeros((count, 2))]
    targets = guesses + spreads * rng.standard_normal(guesses.shape)
    laws: list[dict[str, Any]] = [{"mean": guess, "covariance": spreads**2} for guess in guesses]
    async with proxflow.AsyncClient(url) as client:
        for time in range(1, scans + 1):
            items = [
                {"initial": law, "observations": {"times": [time], "values": [row]}, "metadata": {"target": str(index)}}
                for index, (law, row) in enumerate(zip(laws, scan(targets, rng), strict=True))
            ]
            results = await client.propagate_many(FILTER | {"start_time": time - 1, "times": [time]}, items)
            laws = [result.as_initial() for result in results]
            misses = np.array([result.mean[-1, :2] for result in results]) - targets[:, :2]
            expected = np.array([result.std[-1, :2] for result in results])
            errors = np.sqrt((misses**2).mean()), np.sqrt((expected**2).mean())
            print("t = {}: off by {:.1f} m, and expected {:.1f}".format(time, *errors))
    return errors


if __name__ == "__main__":
    asyncio.run(track(sys.argv[1] if sys.argv[1:] else "http://127.0.0.1:8000"))
