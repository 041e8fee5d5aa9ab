"""Rows for filtering and tracking."""

from collections.abc import Callable
from functools import partial

import numpy as np

import proxflow
from benchmarks.cases import Request, sde
from benchmarks.speed.paths import solved, spread_about
from benchmarks.speed.peers import bootstrap
from benchmarks.speed.table import Rows, times_as_fast, times_the_time, with_error
from benchmarks.timing import cheapest, duration, is_unbiased, race, seeded

_GAP = 0.2
_STEPS = (1, 2, 3, 4, 6, 8)
"""Between two readings."""
_DRAG = ["u", "v", "-0.1*u*hypot(u, v)", "-0.1*v*hypot(u, v)"]
TRACK = sde(
    _DRAG, [0, 0, 0.3, 0.3], [0] * 4, 0.1, [1], "xyuv", step=0.01, method="samples", particles=500, ensemble=500
)
"""A target in a plane, slowed by drag."""


def track_starts(count: int) -> list[Request]:
    starts = np.random.default_rng(1).normal([0, 0, 5, 5], [100, 100, 1, 1], (count, 4))
    return [{"initial": {"mean": start, "covariance": 0.1}} for start in starts]


def pendulum(count: int) -> Request:
    """With so many observations."""
    times, values = _GAP * np.arange(1, count + 1), bootstrap.measurements(count, _GAP)
    seen = {"times": times, "values": values, "function": "sin(x)", "covariance": bootstrap.ERROR**2}
    drift, noise = ["v", "-sin(x) - 0.2*v"], [0, bootstrap.NOISE]
    return sde(
        drift, noise, bootstrap.START, bootstrap.SPREAD**2, times[-1:], "xv", observations=seen, method="samples"
    )


def particle_filter(client: proxflow.Client) -> Rows:
    """The error is that of the log likelihood, beside a long run of the NumPy loop on a finer step."""
    request = pendulum(100)
    loop = partial(bootstrap.log_likelihood, request["observations"]["values"])
    exact = loop(_GAP / 8, 8, 400_000, 0)

    def peer(paths: int, steps: int) -> Callable[[], float]:
        return seeded(partial(loop, _GAP / steps, steps, paths))

    def own(paths: int, steps: int = 0) -> Callable[[], float]:
        given = {"step": _GAP / steps, "integrator": "heun"} if steps else {}
        return solved(request | given | {"ensemble": paths}, lambda result: result.log_likelihood)

    for paths in (20_000, 1000):
        fewest = (cheapest(_STEPS, partial(way, paths), partial(is_unbiased, exact), 30) for way in (own, peer))
        our_steps, steps = fewest
        automatic, given, theirs = race(own(paths), own(paths, our_steps), peer(paths, steps), rounds=15)
        beside = f"NumPy, {steps} to a reading: {with_error(theirs.seconds, spread_about(theirs, exact))}"
        for ours, work in ((automatic, "automatic step"), (given, f"{our_steps} to a reading")):
            yield (
                f"A particle filter of {paths:,} paths and 100 readings, {work}",
                with_error(ours.seconds, spread_about(ours, exact)),
                beside,
                times_as_fast(ours.seconds, theirs.seconds),
            )


def smoothing(client: proxflow.Client) -> Rows:
    planar = pendulum(100) | {"times": _GAP * np.arange(0, 101, 25), "seed": 1}
    spring = sde(["v", "-x - 0.2*v"], [0, bootstrap.NOISE], 0, 0, [1], "xv")["model"]
    linear = planar | {"model": spring, "observations": planar["observations"] | {"function": "x"}}
    well = linear | {"model": sde("x - x^3", 0.7, 0, 0, [1])["model"], "initial": {"mean": [0], "covariance": 1}}
    cases = {"ensemble_kalman": linear, "grid": well, "particle": planar}
    for name, request in cases.items():
        ways = (partial(proxflow.propagate, request | {"filter": name, "smooth": one}) for one in (True, False))
        smoothed, filtered = (one.seconds for one in race(*ways))
        work, result = f"Smoothing 100 observations, `{name}`", times_the_time(smoothed, filtered)
        yield work, duration(smoothed), f"The filter: {duration(filtered)}", result


def tracks(client: proxflow.Client) -> Rows:
    items = track_starts(200)
    batch, calls, local = race(
        lambda: client.propagate_many(TRACK, items),
        lambda: [client.propagate(TRACK | item) for item in items],
        lambda: proxflow.propagate_many(TRACK, items),
    )
    yield (
        "200 tracks of 500 particles and 100 steps, as a batch",
        duration(batch.seconds),
        f"200 calls: {duration(calls.seconds)}. In process: {duration(local.seconds)}",
        times_as_fast(batch.seconds, calls.seconds),
    )
