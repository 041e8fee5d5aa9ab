"""Rows for jobs that return a density."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product

import numpy as np

import proxflow
from benchmarks.cases import CASES, density_errors
from benchmarks.hard_cases import HARD_CASES, error_of
from benchmarks.speed.table import STEPWISE, WELL, Rows, times_as_fast, with_error
from benchmarks.timing import Timed, cheapest, duration, nearly_as_good, race, seeded
from proxflow.densities.stepwise.update import Values

WELL_LAW, TIMES = CASES["double_well"].law, WELL["times"]
FINE_GOAL = 0.002
Estimates = list[tuple[np.ndarray, np.ndarray]]
"""For each time, points and their log density."""


def well_error(timed: Timed) -> float:
    """The mean over the rounds, at the worst time."""
    errors = [
        [
            np.abs(logs - WELL_LAW(time).log_density(points)).mean()
            for time, (points, logs) in zip(TIMES, one, strict=True)
        ]
        for one in timed.values
    ]
    return float(np.mean(errors, axis=0).max())


def default_job(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    def peer(setting: tuple[int, float]) -> Callable[[], Estimates]:
        paths, step = setting
        solve = wells.diffrax_paths(wells.well_drift, 2**0.5, TIMES, step)

        def estimates(seed: int) -> Estimates:
            clouds = solve(np.random.default_rng(seed).normal(2, 2, (paths, 2)), seed)
            return list(zip(clouds[:, :1000], wells.kernel_estimates(clouds, 1000), strict=True))

        return seeded(estimates)

    settings = sorted(product((15_000, 20_000), (0.01, 0.005, 0.004, 0.003, 0.002)), key=lambda one: one[0] / one[1])
    paths, step = nearly_as_good(settings, peer, well_error, 5)
    ours, theirs = race(lambda: client.propagate(WELL), peer((paths, step)), rounds=7)
    yield (
        "Default `double_well` job, over HTTP",
        with_error(ours.seconds, density_errors(ours.value, WELL_LAW).max()),
        f"diffrax and `gaussian_kde`, {paths:,} paths, step {step}: {with_error(theirs.seconds, well_error(theirs))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def stepwise_job(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    def peer(sweeps: int) -> Callable[[], Estimates]:
        return partial(wells.pot_recursion, TIMES, 0.001, 0.05, sweeps)

    sweeps = nearly_as_good((1, 2, 3, 100), peer, well_error, 1)
    client.propagate(STEPWISE)  # POT has nothing to warm up, and takes seconds.
    ours, theirs = race(lambda: client.propagate(STEPWISE), peer(sweeps), rounds=3, warm=False)
    yield (
        "`paper_double_well` job, over HTTP",
        with_error(ours.seconds, density_errors(ours.value, WELL_LAW).max()),
        f"NumPy and POT, `numItermax` {sweeps}: {with_error(theirs.seconds, well_error(theirs))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def one_update(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    result = proxflow.propagate(STEPWISE | {"times": [1, 1.001]})
    (old, new), values = result.points, np.exp(result.log_density[0])
    clouds, running = [cloud.T[None].copy() / 0.05**0.5 for cloud in (old, new)], Values(np.log(values), 2, 1e-3, 100)
    energies, exponents = wells.well_energy(old)[None], np.array([1 / 51])

    def update() -> np.ndarray:
        """From z = 1, as POT does."""
        running.logs[:], running.log_z[:] = result.log_density[0], 0
        running.update(*clouds, energies, exponents)
        return running.logs

    calls = update, lambda: wells.pot_update(old, new, values, 0.001, 0.05)
    ours, theirs = race(*(lambda call=call: [call() for _ in range(20)][-1] for call in calls), rounds=25)
    gap = np.abs(ours.value - np.log(theirs.value)).max()
    yield (
        "One update at 400 points",
        duration(ours.seconds / 20),
        f"POT: {duration(theirs.seconds / 20)}, agreeing to {gap:.0e}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def fine_density(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    request, reference = HARD_CASES["two_wells"]
    points, exact = reference(proxflow.propagate(request))
    solver = cache(partial(wells.fokker_planck, request["times"][-1]))

    def peer(setting: tuple[int, float]) -> Callable[[], object]:
        """Its operators are compiled only once for each grid."""
        cells, tolerance = setting
        return partial(solver(cells), tolerance)

    def error(timed: Timed) -> float:
        return float(np.abs(timed.value(points) - exact).mean())

    settings = list(product((72, 76, 80, 96), (0.1, 0.03, 0.01, 0.001)))
    cells, tolerance = cheapest(settings, peer, lambda timed: error(timed) <= FINE_GOAL, 1)
    ours, theirs = race(lambda: proxflow.propagate(request), peer((cells, tolerance)), rounds=9)
    yield (
        f"To an error of {FINE_GOAL}, planar",
        with_error(ours.seconds, error_of(ours.value, reference)),
        f"py-pde, {cells}×{cells} cells, tolerance {tolerance}: {with_error(theirs.seconds, error(theirs))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )
