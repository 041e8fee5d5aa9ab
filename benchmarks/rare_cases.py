"""Rare outcomes whose chances are known without simulation. Each asks for `hit` to 5%."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, stats


class Case(NamedTuple):
    request: dict[str, Any]
    right: Callable[[], float]


def job(drift: list[Any], diffusion: Any, time: float, events: dict[str, Any] | None = None, **rest: Any) -> Any:
    model = {"type": "sde", "states": list("xyz"[: len(drift)]), "drift": drift, "diffusion": diffusion}
    request = {"model": model | {"events": events}, "initial": {"mean": 0, "covariance": 0}, "times": [time]}
    return request | {"method": "samples", "ensemble": 2000, "precision": {"hit": 0.05}} | rest


def passage(level: float, drift: float, noise: float = 1.0, time: float = 1.0) -> float:
    """Of a Brownian motion with drift, by the reflection principle."""
    spread = noise * np.sqrt(time)
    mirrored = np.exp(2 * drift * level / noise**2) * stats.norm.sf(level + drift * time, scale=spread)
    return float(stats.norm.sf(level - drift * time, scale=spread) + mirrored)


def absorbed(rates: np.ndarray, start: int, time: float) -> float:
    """Into the last state of a chain. Its exponential is squared up from a series, which has no term below zero."""
    generator = rates - np.diag(rates.sum(axis=1))
    fastest = -generator.diagonal().min()
    squarings = int(np.ceil(np.log2(fastest * time))) + 1
    jumps, step = np.eye(len(rates)) + generator / fastest, fastest * time / 2**squarings
    flow, power = np.zeros_like(jumps), np.eye(len(rates))
    for count in range(60):
        flow, power = flow + stats.poisson.pmf(count, step) * power, power @ jumps
    return float(np.linalg.matrix_power(flow, 2**squarings)[start, -1])


def escape(
    potential: Callable[[np.ndarray], np.ndarray], noise: float, ends: tuple[float, float], x: float, time: float
) -> float:
    """From x to the upper end, on a grid whose rates keep detailed balance."""
    nodes, width = np.linspace(*ends, 601, retstep=True)
    rises = np.diff(potential(nodes)) / noise**2
    rates = (np.diag(np.exp(-rises), 1) + np.diag(np.r_[np.exp(rises[:-1]), 0], -1)) * noise**2 / (2 * width**2)
    return absorbed(rates, int(np.abs(nodes - x).argmin()), time)


def crossings(level: float, time: float) -> float:
    """Rice's mean number for the oscillator below, which seldom crosses twice."""
    drift, steady = np.array([[0, 1], [-4, -0.4]]), np.diag([1 / 3.2, 1 / 0.8])

    def rate(t: float) -> float:
        flow = linalg.expm(drift * t)
        (xx, xv), (_, vv) = steady - flow @ steady @ flow.T
        mean, spread = xv / xx * level, np.sqrt(vv - xv**2 / xx)
        speed = spread * stats.norm.pdf(mean / spread) + mean * stats.norm.cdf(mean / spread)
        return float(stats.norm.pdf(level, scale=np.sqrt(xx)) * speed)

    return integrate.quad(rate, 0.5, time, limit=200)[0]


def merton(level: float) -> float:
    counts = np.arange(60)
    return float(stats.poisson.pmf(counts, 2) @ stats.norm.sf(level, scale=np.sqrt(0.25 + counts * 0.64)))


def two_claims(level: float) -> float:
    """The chance that one claim is over the level. Others add to a smaller one by under 0.1%."""
    return 3 * level**-2.5 * (1 + 2.5 * 3 * (2.5 / 1.5) / level)


def reach(when: str) -> dict[str, Any]:
    return {"hit": {"when": when}}


def step(rate: Any, change: str, **more: Any) -> dict[str, Any]:
    return {"rate": rate, "then": {"x": change}} | more


QUEUE = np.diag(np.ones(25), 1) + np.diag(np.r_[np.full(24, 2.0), 0], -1)
PUMPS = np.array([[0, 3e-5, 0, 1e-12], [0.1, 0, 2e-5, 1e-12], [0, 0.2, 0, 1e-5 + 1e-12], [0, 0, 0, 0]])
NORMAL, PARETO = {"type": "normal", "mean": 0, "std": 0.8}, {"type": "pareto", "shape": 2.5, "scale": 1}
LOADS = {"x": 0, "y": {"type": "lognormal", "mu": 0, "sigma": 0.3}, "z": {"type": "lognormal", "mu": 2, "sigma": 0.2}}
SEEN = {"function": "x", "covariance": 1, "times": [1], "values": [2]}

CASES = {
    "One in a trillion": Case(job([-1], 1, 1, reach("x >= 6.1")), lambda: passage(6.1, -1)),
    "Escape over a barrier": Case(
        job(["x - x^3"], 0.17, 10, reach("x >= 0.5"), initial={"mean": -1, "covariance": 0}),
        lambda: escape(lambda x: x**4 / 4 - x**2 / 2, 0.17, (-1.5, 0.5), -1, 10),
    ),
    "Oscillator": Case(job(["y", "-4*x - 0.4*y"], [0, 1], 20, reach("x >= 3.5")), lambda: crossings(3.5, 20)),
    "Two routes": Case(
        job([0, 0], [1, 0.1], 1, reach("max(x - 5.6, -y - 0.55) >= 0")), lambda: passage(5.6, 0) + passage(5.5, 0)
    ),
    "A breach that floods": Case(
        job(["1e5*z", 0, 0], [1, 1, 0], 1, {"breach": {"when": "y >= 5", "then": {"z": 1}}} | reach("x >= 6")),
        lambda: passage(5, 0, time=1 - 6e-5) + passage(6, 0),
    ),
    "Both at once": Case(
        job([0, 0], 1, 1, expectations={"hit": "x > 4 and y < -3.5"}), lambda: stats.norm.sf(4) * stats.norm.sf(3.5)
    ),
    "Noise that grows": Case(
        job([0], ["0.4*x"], 1, reach("x >= 9"), initial={"mean": 1, "covariance": 0}),
        lambda: passage(np.log(9), -0.08, 0.4),
    ),
    "Queue": Case(
        job([0], 0, 50, {"come": step(1, "x + 1"), "go": step("2*(x > 0)", "x - 1")} | reach("x >= 25")),
        lambda: absorbed(QUEUE, 0, 50),
    ),
    "Three pumps, or a common cause": Case(
        job(
            [0],
            0,
            100,
            {"fail": step("1e-5*(3 - x)", "x + 1"), "mend": step("0.1*x", "x - 1"), "all": step(1e-12, "3")}
            | {"hit": {"when": "x >= 3", "then": "stop"}},
        ),
        lambda: absorbed(PUMPS, 0, 100),
    ),
    "Normal jumps": Case(
        job([0], 0.5, 1, {"jump": step(2, "x + j", draws={"j": NORMAL})}, expectations={"hit": "x > 11"}),
        lambda: merton(11),
    ),
    "One large claim": Case(
        job([0], 0, 1, {"claim": step(3, "x + j", draws={"j": PARETO})} | reach("x >= 5000")), lambda: two_claims(5000)
    ),
    "Uncertain load and strength": Case(
        job(["y - z", 0, 0], 0, 1, initial={"type": "independent", "laws": LOADS}, expectations={"hit": "x > 0"}),
        lambda: stats.norm.sf(2 / np.hypot(0.3, 0.2)),
    ),
    "A wide start": Case(
        job([0], 0.3, 1, initial={"mean": 0, "covariance": 1}, expectations={"hit": "abs(x) > 6.5"}),
        lambda: 2 * stats.norm.sf(6.5 / np.hypot(1, 0.3)),
    ),
    "After a reading": Case(
        job([0], 1, 2, observations=SEEN, expectations={"hit": "x > 8"}), lambda: stats.norm.sf(7 / np.sqrt(1.5))
    ),
    "A far option": Case(
        job([0], 1, 1, expectations={"hit": "max(x - 5, 0)"}), lambda: stats.norm.pdf(5) - 5 * stats.norm.sf(5)
    ),
}
