"""Rows for jobs that return only what the paths show: moments, prices, counts and first passages."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

import proxflow
from benchmarks import rare_cases
from benchmarks.cases import Request, sde
from benchmarks.speed.table import WELL, Rows, times_as_fast, times_the_time, with_error
from benchmarks.timing import Timed, cheapest, duration, is_unbiased, race, seeded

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
_DDM_SIZES = (0.02, 0.01, 0.005, 0.004, 0.0025, 0.002, 0.001, 0.0005, 0.0004, 0.00025)
"""These are tried for its cells and its steps."""


def solved(request: Request, read: Callable[[proxflow.Result], object]) -> Callable[[], object]:
    """With a new seed at each call."""
    return seeded(lambda seed: read(proxflow.propagate(request | {"seed": seed})))


def spread_about(timed: Timed, exact: float | np.ndarray) -> float:
    """The root mean square, over the rounds, of the largest error."""
    return float(np.sqrt(np.mean([np.abs(np.asarray(value) - exact).max() ** 2 for value in timed.values])))


def paths(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    names, count = "abcdef", 20_000 * 1000
    request = sde([f"{x} - {x}^3" for x in names], 1, [0.5] * 6, 0.25, [2], names, step=0.002, method="samples")
    solve = wells.diffrax_paths(lambda x: x - x**3, 1, [2.0], 0.002)
    start = np.random.default_rng(1).normal(0.5, 0.5, (20_000, 6))
    ours, theirs = race(partial(proxflow.propagate, request), partial(solve, start, 1))
    yield (
        "Paths alone, 6 states, for each step",
        f"{duration(ours.seconds / count)}, variance {np.diag(ours.value.covariance[0]).mean():.3f}",
        f"diffrax: {duration(theirs.seconds / count)}, variance {theirs.value[0].var(axis=0).mean():.3f}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def heston(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import models

    def peer(steps: int) -> Callable[[], float]:
        return seeded(partial(models.heston_put, steps, 20_000))

    steps = cheapest((10, 20, 30, 40, 60, 80), peer, partial(is_unbiased, PUT), 40)
    put = solved(HESTON, lambda result: result.expectations["put"].value[-1])
    ours, theirs = race(put, peer(steps), rounds=15)
    yield (
        "A Heston put, 20,000 paths, automatic step",
        with_error(ours.seconds, spread_about(ours, PUT)),
        f"QuantLib, {steps} steps: {with_error(theirs.seconds, spread_about(theirs, PUT))}",
        times_as_fast(ours.seconds, theirs.seconds),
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
    """Each side gets the goal as its tolerance, or the grid with the fewest values that meets it."""
    from benchmarks.speed.peers import models

    def peer(sizes: tuple[float, float]) -> Callable[[], np.ndarray]:
        return partial(models.choices, *sizes)

    grids = sorted(product(_DDM_SIZES, repeat=2), key=lambda sizes: -sizes[0] * sizes[1])
    for goal in (0.003, 0.0003):
        cell, step = cheapest(grids, peer, lambda timed, goal=goal: spread_about(timed, CHOICES) <= goal, 1)
        read = solved(
            DECISION | {"method": {"type": "grid", "tolerance": goal}},
            lambda result: [result.events[name].probability for name in ("x_upper", "x_lower")],
        )
        ours, theirs = race(read, peer((cell, step)), rounds=15)
        yield (
            f"A decision between closing bounds, by `grid`, to {goal}",
            with_error(ours.seconds, spread_about(ours, CHOICES)),
            f"PyDDM, dx {cell} and dt {step}: {with_error(theirs.seconds, spread_about(theirs, CHOICES))}",
            times_as_fast(ours.seconds, theirs.seconds),
        )


def rare_chance(client: proxflow.Client) -> Rows:
    """Errors are shares of the chance. The peer's is measured on its default sample, and falls as the root of that."""
    from benchmarks.speed.peers import subsets

    level, time, goal, usual = 2.83, 5, 0.05, 10_000
    exact = rare_cases.crossings(level, time)
    request = rare_cases.job(["y", "-4*x - 0.4*y"], [0, 1], time, rare_cases.reach(f"x >= {level}"))
    steps = cheapest(
        range(50, 201, 10),
        lambda steps: partial(subsets.stepped_chance, level, time, steps),
        lambda timed: spread_about(timed, exact) < goal / 3 * exact,
        1,
    )

    def peer(samples: int) -> Callable[[], float]:
        return seeded(partial(subsets.chance, level, time, steps, samples))

    pilot = race(peer(usual), rounds=40, warm=False)[0]
    bias = subsets.stepped_chance(level, time, steps) / exact - 1
    samples = int(round(usual * np.nanvar(pilot.values, ddof=1) / exact**2 / (goal**2 - bias**2), -3))
    ours = race(solved(request, lambda result: result.events["hit"].probability[-1]), rounds=16, warm=False)[0]
    theirs = race(peer(samples), rounds=3, warm=False)[0]
    yield (
        "A chance of 1e-7 that an oscillator passes a level, to 5%",
        with_error(ours.seconds, spread_about(ours, exact) / exact),
        f"OpenTURNS, {samples:,} samples of {steps} steps: {with_error(theirs.seconds, goal)}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def threshold(client: proxflow.Client) -> Rows:
    """On the same steps, so that only the threshold's own cost shows."""
    plain = WELL | {"step": 0.005}
    for kind, effect in (("recorded", None), ("that stops", "stop")):
        model = plain["model"] | {"events": {"far": {"when": "y <= -2", "then": effect}}}
        ours, bare = race(*(partial(proxflow.propagate, one) for one in (plain | {"model": model}, plain)), rounds=11)
        ratio = times_the_time(ours.seconds, bare.seconds)
        yield f"Default job, with a threshold {kind}", duration(ours.seconds), f"None: {duration(bare.seconds)}", ratio
