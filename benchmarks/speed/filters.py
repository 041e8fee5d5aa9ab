"""Rows for filtering and tracking."""

from functools import partial

import numpy as np

import proxflow
from benchmarks.cases import Request, sde
from benchmarks.speed.paths import solved, spread_about
from benchmarks.speed.peers import bootstrap
from benchmarks.speed.table import Rows, times_as_fast, times_the_time, with_error
from benchmarks.timing import duration, race, seeded

_GAP, _STEP = 0.2, 0.01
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
    exact = loop(_GAP / 80, 80, 200_000, 0)
    for work, settings in (("the same step", {"step": _STEP}), ("automatic step", {})):
        read = solved(request | settings, lambda result: result.log_likelihood)
        ours, theirs = race(read, seeded(partial(loop, _STEP, round(_GAP / _STEP), 20_000)), rounds=11)
        yield (
            f"A filter of 20,000 paths and 100 observations, {work}",
            with_error(ours.seconds, spread_about(ours, exact)),
            f"NumPy: {with_error(theirs.seconds, spread_about(theirs, exact))}",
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


def filter_step(client: proxflow.Client) -> Rows:
    generator = np.random.default_rng(1)
    initial = {
        "type": "particles",
        "points": generator.normal(size=(1000, 2)),
        "weights": generator.random(1000),
    }
    request = sde(["v", "-sin(x)"], [0, 0.5], 0, 0, [1], "xv", initial=initial, step=0.01, method="samples")
    remote, local = race(lambda: client.propagate(request), lambda: proxflow.propagate(request), rounds=200)
    extra = f"{1000 * (remote.seconds - local.seconds):+.1f} ms"
    yield (
        "A filter step through the client",
        duration(remote.seconds),
        f"In process: {duration(local.seconds)}",
        extra,
    )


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
