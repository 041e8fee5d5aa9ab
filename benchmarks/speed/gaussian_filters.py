"""Rows for the Kalman and the unscented filter, and for a fit by the first."""

from functools import partial
from pathlib import Path

import httpx
import numpy as np

import proxflow
from benchmarks.cases import Request, sde
from benchmarks.filter_cases import gaussian, simulated
from benchmarks.serving import serving
from benchmarks.speed.table import Rows, times_as_fast, times_the_time
from benchmarks.timing import duration, race

_FEW = {"ensemble": 1000}
"""No peer returns draws, so only the returned ones are made."""
_FIX = {"times": [0.1], "values": [[0.2, 0.1]], "function": ["x", "y"], "covariance": 0.1}
STEP = sde(["u", "v", 0, 0], [0, 0, 0.3, 0.3], [0, 0, 1, 1], 1, [0.1], "xyuv", observations=_FIX, ensemble=128)
_GAP, _ERROR = 0.0125, 0.3
"""The time between two readings of the pendulum, and their standard deviation."""


def linear(size: int, count: int) -> Request:
    """One state, or springs of which the positions are read. Its speed does not depend on the values."""
    width = max(size // 2, 1)
    names = [f"x{index}" for index in range(size)]
    parts = ([[-0.1]], [[0.5]]) if size == 1 else ([[0, 1], [-0.05, -0.2]], [[0], [0.5]])
    drift, noise = (np.kron(part, np.eye(width)) for part in parts)
    values = np.random.default_rng(0).normal(size=(count, width))
    return _FEW | {
        "model": {"type": "linear", "states": names, "A": drift, "B": noise},
        "initial": {"mean": [0] * size, "covariance": 1},
        "observations": {
            "times": np.arange(count, dtype=float),
            "values": values,
            "function": names[:width],
            "covariance": 1,
        },
        "times": [count - 1],
    }


def level(flow: np.ndarray) -> Request:
    seen = {"times": np.arange(len(flow)), "values": flow, "function": "x", "covariance": "r^2"}
    fit = {"parameters": {"r": {"lower": 0}, "q": {"lower": 0}}}
    return sde(0, "q", 1000, 1e5, [len(flow)], parameters={"r": 300, "q": 10}, observations=seen, fit=fit) | _FEW


def kalman(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import state_space

    for size, smooth in ((1, False), (1, True), (6, False), (6, True)):
        request = linear(size, 10_000) | {"smooth": smooth}
        steps = state_space.discretised(request["model"]["A"], request["model"]["B"])
        peer = partial(state_space.log_likelihood, *steps, request["observations"]["values"], smooth)
        ours, theirs = race(lambda job=request: proxflow.propagate(job).log_likelihood, peer, rounds=21)
        yield (
            f"Kalman {'smoother' if smooth else 'filter'}, 10,000 readings, {size} state{'s' * (size > 1)}",
            duration(ours.seconds),
            f"statsmodels: {duration(theirs.seconds)}, agreeing to {abs(ours.value - theirs.value):.0e}",
            times_as_fast(ours.seconds, theirs.seconds),
        )


def nile(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import state_space

    flow = np.loadtxt(Path(__file__).parents[2] / "examples/nile.csv", delimiter=",", comments=("#", "date"), usecols=1)
    peer = partial(state_space.fitted_level, flow, 1000, 1e5, [300, 10])
    ours, theirs = race(lambda: proxflow.propagate(level(flow)).fit, peer, rounds=21)
    gap = np.abs(theirs.value / [*ours.value.estimate.values(), *ours.value.stderr.values()] - 1).max()
    yield (
        "Fitting the Nile, with standard errors",
        f"{duration(ours.seconds)}, with profiles",
        f"statsmodels: {duration(theirs.seconds)}, agreeing to {gap:.2%}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def swinging(count: int, noise: float) -> Request:
    """A pendulum that is read from its start on."""
    times = _GAP * np.arange(1, count + 1)
    model = sde(["v", "-9.8*sin(x)"], [0, noise], [1.5, 0], 0.01, times, "xv")
    request = simulated(gaussian(model, "sin(x)", _ERROR), 0, outputs=1)[0]
    return request | _FEW | {"start_time": _GAP, "filter": "unscented"}


def unscented(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import unscented as peers

    for noise, work in (
        (0.03, "Unscented filter, 1,000 readings of a pendulum"),
        (0.4, "With far more noise, so that paths check it"),
    ):
        request = swinging(1000, noise)
        given = request["observations"]["values"][:, 0], _GAP, noise, _ERROR, request["initial"]
        ways = partial(proxflow.propagate, request), partial(peers.by_filterpy, *given), peers.by_dynamax(*given)
        ours, *others = race(*ways, rounds=5)
        for name, theirs in zip(("FilterPy", "dynamax"), others, strict=True):
            gap = abs(theirs.value - ours.value.mean[-1, 0]) / np.sqrt(ours.value.covariance[-1, 0, 0])
            beside = f"{name}: {duration(theirs.seconds)}, agreeing to {gap:.0e} of the spread"
            yield work, duration(ours.seconds), beside, times_as_fast(ours.seconds, theirs.seconds)


def kalman_step(client: proxflow.Client) -> Rows:
    with serving() as url, proxflow.Client(url) as own, httpx.Client(base_url=url) as http:
        ways = partial(own.propagate, STEP), partial(proxflow.propagate, STEP), partial(http.get, "/readyz")
        remote, local, ready = (one.seconds for one in race(*ways, rounds=200))
    ours = f"{duration(remote)}. In process: {duration(local)}"
    yield "One Kalman step, over HTTP", ours, f"`/readyz`: {duration(ready)}", times_the_time(remote, ready)


def kalman_growth(client: proxflow.Client) -> Rows:
    """In process."""
    one, flow = linear(6, 2000), level(np.random.default_rng(0).normal(0, 100, 100).cumsum())
    jobs = {
        "readings, smoothed by `kalman`": (10_000, lambda count: linear(6, count) | {"smooth": True}),
        "sensors": (6, lambda count: one | {"observations": [one["observations"]] * count}),
        "series in a fit": (10, lambda count: flow | {"fit": flow["fit"] | {"series": [{}] * count}}),
    }
    for what, (count, job) in jobs.items():
        many, few = (
            one.seconds for one in race(*(partial(proxflow.propagate, job(n * count)) for n in (10, 1)), rounds=3)
        )
        yield f"{10 * count:,} {what}", duration(many), f"{count:,}: {duration(few)}", times_the_time(many, few)
