"""Rows for jobs that return only what the paths show: moments, prices, counts and first passages."""

from collections.abc import Callable
from functools import partial

import numpy as np

import proxflow
from benchmarks import hard_cases
from benchmarks.cases import Request, sde
from benchmarks.speed.table import WELL, Rows, times_as_fast, times_the_time, with_error
from benchmarks.timing import Timed, duration, race, seeded

HESTON = sde(
    ["-v/2", "0.5*(0.04 - v)"],
    [["sqrt(v)", 0], ["-0.9*sqrt(v)", "sqrt(0.19)*sqrt(v)"]],
    [np.log(100), 0.04],
    0,
    [10],
    ["logS", "v"],
    method="samples",
    expectations={"put": "max(100 - exp(logS), 0)"},
)
PUT = 13.0846701
"""Andersen's first case (2008), by a Fourier integral."""
_REACTIONS = {
    "bind": {"rate": "0.001*P*(P - 1)/2", "then": {"P": "P - 2", "D": "D + 1"}},
    "split": {"rate": "0.01*D", "then": {"P": "P + 2", "D": "D - 1"}},
}
DIMERS = sde([0, 0], 0, [100, 0], 0, [50], "PD", events=_REACTIONS, method="samples")
MONOMERS = 28.542298
"""Their mean, in case 003-01 of the Discrete Stochastic Model Test Suite (Evans, Gillespie and Wilkinson)."""
_BOUNDS = {"x": {"type": "absorbing", "lower": "-0.8*exp(-0.8*t)", "upper": "0.8*exp(-0.8*t)"}}
DECISION = sde("1.2 - 10*x", 1, 0, 0, [0.5, 1], boundaries=_BOUNDS, method="samples")
CHOICES = np.array([[0.243320298, 0.744035117], [0.0238358707, 0.133966349]])
"""The probabilities of the upper and the lower bound by each time, from finite differences."""
CHOICE_GOAL = 0.003


def solved(request: Request, read: Callable[[proxflow.Result], object]) -> Callable[[], object]:
    """With a new seed at each call."""
    return seeded(lambda seed: read(proxflow.propagate(request | {"seed": seed})))


def spread_about(timed: Timed, exact: float | np.ndarray) -> float:
    """The root mean square, over the rounds, of the largest error."""
    return float(np.sqrt(np.mean([np.abs(np.asarray(value) - exact).max() ** 2 for value in timed.values])))


def paths(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    for size in (2, 6):
        names = "abcdef"[:size]
        request = sde([f"{x} - {x}^3" for x in names], 1, [0.5] * size, 0.25, [2], names, step=0.002, method="samples")
        solve = wells.diffrax_paths(lambda x: x - x**3, 1, [2.0], 0.002)
        start = np.random.default_rng(1).normal(0.5, 0.5, (20_000, size))
        ours, theirs = race(lambda r=request: proxflow.propagate(r), lambda f=solve, x=start: f(x))
        yield (
            f"Paths alone, {size} states, for each step",
            f"{duration(ours.seconds / 2e7)}, variance {np.diag(ours.value.covariance[0]).mean():.3f}",
            f"diffrax: {duration(theirs.seconds / 2e7)}, variance {theirs.value[0].var(axis=0).mean():.3f}",
            times_as_fast(ours.seconds, theirs.seconds),
        )


def heston(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import models

    put = solved(HESTON, lambda result: result.expectations["put"].value[-1])
    ours, theirs = race(put, seeded(partial(models.heston_put, 80, 20_000)), rounds=15)
    yield (
        "A Heston put, 20,000 paths, automatic step",
        with_error(ours.seconds, spread_about(ours, PUT)),
        f"QuantLib, 80 steps: {with_error(theirs.seconds, spread_about(theirs, PUT))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def orbit(client: proxflow.Client) -> Rows:
    """The error is that of the spread along the track, as a share of it."""
    noisy, quiet = (hard_cases.orbit(5, noise).request | {"method": "samples"} for noise in (1e-8, 0))
    ours, bare = race(*(solved(one, lambda result: result.std[-1, 1] / 80.058) for one in (noisy, quiet)), rounds=7)
    yield (
        "Five orbits with a little noise",
        with_error(ours.seconds, spread_about(ours, 1)),
        f"With none: {with_error(bare.seconds, spread_about(bare, 1))}",
        times_the_time(ours.seconds, bare.seconds),
    )


def dimers(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import models

    mean = solved(DIMERS, lambda result: result.mean[-1, 0])
    ours, theirs = race(mean, seeded(partial(models.monomers, 20_000)), rounds=15)
    yield (
        "Dimers, 20,000 paths",
        with_error(ours.seconds, spread_about(ours, MONOMERS)),
        f"rebop: {with_error(theirs.seconds, spread_about(theirs, MONOMERS))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def decision(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import models

    for step in (0.01, 0.005, 0.0025, 0.002, 0.001, 0.0005):
        if np.abs(models.choices(step) - CHOICES).max() <= CHOICE_GOAL:
            break
    for size in (20_000, 40_000, 80_000):
        read = solved(
            DECISION | {"ensemble": size},
            lambda result: [result.events[name].probability for name in ("x_upper", "x_lower")],
        )
        ours, theirs = race(read, partial(models.choices, step), rounds=15)
        if spread_about(ours, CHOICES) <= CHOICE_GOAL:
            break
    yield (
        f"A decision between closing bounds, to {CHOICE_GOAL}",
        f"{with_error(ours.seconds, spread_about(ours, CHOICES))}, {size:,} paths",
        f"PyDDM: {with_error(theirs.seconds, spread_about(theirs, CHOICES))}, step {step}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def threshold(client: proxflow.Client) -> Rows:
    """On the same steps, so that only the threshold's own cost shows."""
    plain = WELL | {"step": 0.005}
    for work, settings in (("Default job", {}), ("Paths alone", {"method": "samples", "ensemble": 100_000})):
        for kind, effect in (("recorded", None), ("that stops", "stop")):
            model = plain["model"] | {"events": {"far": {"when": "y <= -2", "then": effect}}}
            requests = plain | settings | {"model": model}, plain | settings
            ours, bare = race(*(partial(proxflow.propagate, request) for request in requests), rounds=11)
            ratio = times_the_time(ours.seconds, bare.seconds)
            yield f"{work}, with a threshold {kind}", duration(ours.seconds), f"None: {duration(bare.seconds)}", ratio
