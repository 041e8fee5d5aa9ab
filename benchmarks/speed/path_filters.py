"""Rows for the particle filter of an epidemic, its fit, and the ensemble Kalman filter."""

from collections.abc import Callable
from functools import partial

import numpy as np

import proxflow
from benchmarks.cases import Request
from benchmarks.filter_cases import CASES, simulated
from benchmarks.speed.paths import solved, spread_about
from benchmarks.speed.peers import lorenz
from benchmarks.speed.table import Rows, times_as_fast, with_error
from benchmarks.timing import Timed, cheapest, is_unbiased, nearly_as_good, race, seeded

_RATES, _GUESSES = {"beta": 1.2, "gamma": 0.4}, {"beta": 1.0, "gamma": 0.5}
_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
"""Between two readings."""


def outbreak(rates: dict[str, float]) -> Request:
    request = simulated(CASES["An epidemic"], 0, outputs=1)[0]
    events, texts = request["model"]["events"], {"catch": "beta*S*I/200 + 0.002*S", "heal": "gamma*I"}
    events = {name: event | {"rate": texts[name]} for name, event in events.items()}
    return request | {"model": request["model"] | {"events": events, "parameters": rates}, "ensemble": 1000}


def epidemic(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers.epidemic import Epidemic

    request = outbreak(_RATES)
    exact = proxflow.propagate(request | {"ensemble": 200_000}).log_likelihood

    def peer(steps: int) -> Callable[[], float]:
        return seeded(partial(Epidemic(request["observations"]["values"][:, 0], _RATES, steps).log_likelihood, 1000))

    steps = cheapest(_STEPS[3:], peer, partial(is_unbiased, exact), 100)
    ours, theirs = race(solved(request, lambda result: result.log_likelihood), peer(steps), rounds=60)
    yield (
        "Particle likelihood of an epidemic, 1,000 paths",
        with_error(ours.seconds, spread_about(ours, exact)),
        f"pypomp, {steps} steps a day: {with_error(theirs.seconds, spread_about(theirs, exact))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def epidemic_fit(client: proxflow.Client) -> Rows:
    """The error is in standard errors, beside a fit with more paths."""
    from benchmarks.speed.peers.epidemic import Epidemic

    request = outbreak(_GUESSES) | {"fit": {"parameters": {name: {"lower": 0} for name in _GUESSES}}}
    exact = proxflow.propagate(request | {"ensemble": 10_000, "seed": 0}).fit

    def error(timed: Timed) -> float:
        misses = (np.array(timed.values) - [*exact.estimate.values()]) / [*exact.stderr.values()]
        return float(np.sqrt(np.mean(misses**2, axis=0)).max())

    def peer(setting: tuple[int, int]) -> Callable[[], list[float]]:
        return seeded(
            partial(Epidemic(request["observations"]["values"][:, 0], _GUESSES, setting[0]).estimate, 1000, setting[1])
        )

    steps, rounds = cheapest(((8, 10), (16, 10), (16, 20), (32, 20), (32, 40)), peer, lambda one: error(one) < 0.25, 5)
    ours, theirs = race(
        solved(request, lambda result: [*result.fit.estimate.values()]), peer((steps, rounds)), rounds=3
    )
    yield (
        "Fitting it, to a quarter of a standard error",
        with_error(ours.seconds, error(ours)),
        f"pypomp, {rounds} rounds of {steps} steps a day: {with_error(theirs.seconds, error(theirs))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def ensemble_kalman(client: proxflow.Client) -> Rows:
    """The error is that of the last means, beside a long run of the NumPy filter on a finer step."""
    request = simulated(CASES["Lorenz 96, forty states"], 0, outputs=1)[0] | {"filter": "ensemble_kalman"}
    loop = partial(lorenz.last_mean, np.array(request["initial"]["mean"]), request["observations"]["values"], 0.1)
    exact = loop(8, 40_000, 0)

    def error(timed: Timed) -> float:
        return float(np.sqrt(np.mean((np.array(timed.values) - exact) ** 2)))

    def peer(steps: int) -> Callable[[], np.ndarray]:
        return seeded(partial(loop, steps, 1000))

    def own(steps: int = 0) -> Callable[[], np.ndarray]:
        given = {"step": 0.1 / steps, "integrator": "heun"} if steps else {}
        return solved(request | given | {"ensemble": 1000}, lambda result: result.mean[-1])

    our_steps, steps = (nearly_as_good(_STEPS[:8], way, error, 9) for way in (own, peer))
    automatic, given, theirs = race(own(), own(our_steps), peer(steps), rounds=9)
    for ours, work in ((automatic, "automatic step"), (given, f"{our_steps} to a reading")):
        yield (
            f"Ensemble Kalman filter on Lorenz 96, 1,000 paths, {work}",
            with_error(ours.seconds, error(ours)),
            f"NumPy, {steps} to a reading: {with_error(theirs.seconds, error(theirs))}",
            times_as_fast(ours.seconds, theirs.seconds),
        )
