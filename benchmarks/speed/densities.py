"""Rows for jobs that return a density."""

from collections.abc import Callable

import numpy as np

import proxflow
from benchmarks.cases import CASES, density_errors
from benchmarks.hard_cases import HARD_CASES, error_of
from benchmarks.speed.table import STEPWISE, WELL, Rows, times_as_fast, times_the_time, with_error
from benchmarks.timing import duration, race
from proxflow.densities.stepwise.update import Values
from proxflow.examples import example

WELL_LAW, TIMES = CASES["double_well"].law, WELL["times"]
GOAL, FINE_GOAL = 0.04, 0.002


def well_error(points: list[np.ndarray], logs: list[np.ndarray]) -> float:
    """At the worst time."""
    rows = zip(TIMES, points, logs, strict=True)
    return max(np.abs(found - WELL_LAW(time).log_density(cloud)).mean() for time, cloud, found in rows)


def default_job(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    solve = wells.diffrax_paths(wells.well_drift, 2**0.5, TIMES, 0.005)

    def rival() -> tuple[np.ndarray, list[np.ndarray]]:
        clouds = solve(np.random.default_rng(1).normal(2, 2, (20_000, 2)))
        return clouds[:, :1000], wells.kernel_estimates(clouds, 1000)

    ours, theirs = race(lambda: client.propagate(WELL), rival, rounds=7)
    yield (
        "Default `double_well` job, over HTTP",
        with_error(ours.seconds, density_errors(ours.value, WELL_LAW).max()),
        f"diffrax and `gaussian_kde`: {with_error(theirs.seconds, well_error(*theirs.value))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def stepwise_job(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    client.propagate(STEPWISE)  # POT has nothing to warm up, and takes seconds.
    ours, theirs = race(
        lambda: client.propagate(STEPWISE),
        lambda: wells.pot_recursion(TIMES, 0.001, 0.05),
        rounds=5,
        warm=False,
    )
    yield (
        "`paper_double_well` job, over HTTP",
        with_error(ours.seconds, density_errors(ours.value, WELL_LAW).max()),
        f"NumPy and POT: {with_error(theirs.seconds, well_error(*zip(*theirs.value, strict=True)))}",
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


def smallest_ensemble(name: str) -> tuple[int, Callable[[], proxflow.Result], float]:
    """The first of some sizes whose error, averaged over three seeds, is within the goal."""
    request, law = CASES[name]
    for size in (2_500, 5_000, 10_000, 20_000, 40_000, 80_000, 160_000):
        results = [proxflow.propagate(request | {"ensemble": size, "seed": seed}) for seed in (1, 2, 3)]
        if (error := np.mean([density_errors(result, law).max() for result in results])) <= GOAL:
            break
    return size, lambda: proxflow.propagate(request | {"ensemble": size, "seed": 1}), error


def time_to_error(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    points = proxflow.propagate(WELL).points
    for cells in (48, 64, 80, 96, 128):
        solve = wells.fokker_planck(wells.PAPER, cells, TIMES)
        grid_error = well_error(points, [log(cloud) for log, cloud in zip(solve(), points, strict=True)])
        if grid_error <= GOAL:
            break
    size, call, error = smallest_ensemble("double_well")
    ours, theirs = race(call, solve)
    yield (
        f"To an error of {GOAL}, planar",
        f"{with_error(ours.seconds, error)}, {size:,} paths",
        f"py-pde: {with_error(theirs.seconds, grid_error)}, {cells}×{cells // 2} cells",
        times_as_fast(ours.seconds, theirs.seconds),
    )
    size, call, error = smallest_ensemble("wells_6d")
    ours = race(call, rounds=3)[0]
    yield (
        f"To an error of {GOAL}, six states",
        f"{with_error(ours.seconds, error)}, {size:,} paths",
        "No grid fits",
        "",
    )


def fine_density(client: proxflow.Client) -> Rows:
    from benchmarks.speed.peers import wells

    request, reference = HARD_CASES["two_wells"]
    points, exact = reference(proxflow.propagate(request))
    for cells in range(64, 257, 16):
        solve = wells.fokker_planck(wells.TWO_WELLS, cells, request["times"])
        if (grid_error := np.abs(solve()[-1](points) - exact).mean()) <= FINE_GOAL:
            break
    ours, theirs = race(lambda: proxflow.propagate(request), solve, rounds=9)
    yield (
        f"To an error of {FINE_GOAL}, planar",
        with_error(ours.seconds, error_of(ours.value, reference)),
        f"py-pde: {with_error(theirs.seconds, grid_error)}, {cells}×{cells} cells",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def mean_field(client: proxflow.Client) -> Rows:
    request = example("paper_mckean_vlasov") | {"seed": 1}
    alone = request | {"model": request["model"] | {"interaction": None}}
    ours, bare = race(lambda: proxflow.propagate(request), lambda: proxflow.propagate(alone))
    yield (
        "`paper_mckean_vlasov` job",
        duration(ours.seconds),
        f"With no interaction: {duration(bare.seconds)}",
        times_the_time(ours.seconds, bare.seconds),
    )
