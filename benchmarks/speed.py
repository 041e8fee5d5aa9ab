"""Speed beside the alternatives, in one run. `make bench` prints the table, and ARGS can name rows.

Only the rows that import `rivals` need the environment of `make bench`.
"""

import itertools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import proxflow
from benchmarks.cases import CASES, Request, density_errors, sde
from benchmarks.serving import serving
from benchmarks.timing import duration, race
from proxflow.densities.stepwise.update import proximal_update
from proxflow.examples import example
from proxflow.kernels.coupling import Coupling

Rows = Iterator[tuple[str, str, str, str]]
WELL, WELL_LAW = CASES["double_well"].request | {"seed": 1}, CASES["double_well"].law
TIMES = WELL["times"]
STEPWISE = example("paper_double_well") | {"seed": 1}
GOAL = 0.04


def well_error(points: list[np.ndarray], logs: list[np.ndarray]) -> float:
    """At the worst time."""
    rows = zip(TIMES, points, logs, strict=True)
    return max(np.abs(found - WELL_LAW(time).log_density(cloud)).mean() for time, cloud, found in rows)


def with_error(seconds: float, error: float) -> str:
    return f"{duration(seconds)}, error {error:.3f}"


def times_as_fast(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.3g} times as fast"


def default_job(client: proxflow.Client) -> Rows:
    from benchmarks import rivals

    solve = rivals.diffrax_paths(rivals.well_drift, 2**0.5, TIMES, 0.002)

    def rival() -> tuple[np.ndarray, list[np.ndarray]]:
        clouds = solve(np.random.default_rng(1).normal(2, 2, (20_000, 2)))
        return clouds[:, :1000], rivals.kernel_estimates(clouds, 1000)

    ours, theirs = race(lambda: client.propagate(WELL), rival, rounds=7)
    yield (
        "Default `double_well` job, over HTTP",
        with_error(ours.seconds, density_errors(ours.value, WELL_LAW).max()),
        f"diffrax and `gaussian_kde`: {with_error(theirs.seconds, well_error(*theirs.value))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def stepwise_job(client: proxflow.Client) -> Rows:
    from benchmarks import rivals

    ours, theirs = race(
        lambda: client.propagate(STEPWISE),
        lambda: rivals.pot_recursion(TIMES, 0.001, 0.05),
        rounds=3,
        warm=False,
    )
    yield (
        "`paper_double_well` job, over HTTP",
        with_error(ours.seconds, density_errors(ours.value, WELL_LAW).max()),
        f"NumPy and POT: {with_error(theirs.seconds, well_error(*zip(*theirs.value, strict=True)))}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def one_update(client: proxflow.Client) -> Rows:
    from benchmarks import rivals

    result = proxflow.propagate(STEPWISE | {"times": [1, 1.001]})
    (old, new), values, coupling = result.points, np.exp(result.log_density[0]), Coupling(400, 2)
    clouds = [np.ascontiguousarray(cloud.T / 0.05**0.5) for cloud in (old, new)]
    logs, energy = np.log(values), rivals.well_energy(old)

    def update() -> np.ndarray:
        coupling.between(*clouds, logs)
        return proximal_update(coupling, energy, 1 / 51, np.zeros(400), 1e-3, 100)[0]

    calls = update, lambda: rivals.pot_update(old, new, values, 0.001, 0.05)
    ours, theirs = race(*(lambda call=call: [call() for _ in range(20)][-1] for call in calls), rounds=25)
    gap = np.abs(ours.value - np.log(theirs.value)).max()
    yield (
        "One update at 400 points",
        duration(ours.seconds / 20),
        f"POT: {duration(theirs.seconds / 20)}, agreeing to {gap:.0e}",
        times_as_fast(ours.seconds, theirs.seconds),
    )


def paths(client: proxflow.Client) -> Rows:
    from benchmarks import rivals

    for size in (2, 6):
        names = "abcdef"[:size]
        request = sde([f"{x} - {x}^3" for x in names], 1, [0.5] * size, 0.25, [2], names, step=0.002, method="samples")
        solve = rivals.diffrax_paths(lambda x: x - x**3, 1, [2.0], 0.002)
        start = np.random.default_rng(1).normal(0.5, 0.5, (20_000, size))
        ours, theirs = race(lambda r=request: proxflow.propagate(r), lambda f=solve, x=start: f(x))
        yield (
            f"Paths alone, {size} states, for each step",
            f"{duration(ours.seconds / 2e7)}, variance {np.diag(ours.value.covariance[0]).mean():.3f}",
            f"diffrax: {duration(theirs.seconds / 2e7)}, variance {theirs.value[0].var(axis=0).mean():.3f}",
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
    from benchmarks import rivals

    points = proxflow.propagate(WELL).points
    for cells in (48, 64, 80, 96, 128):
        solve = rivals.fokker_planck(cells, TIMES)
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


def new_model(client: proxflow.Client) -> Rows:
    powers = itertools.count(1)

    def job(power: int) -> proxflow.Result:
        potential = f"{WELL['model']['potential']} + 1e-9*(x/10)^{power}"
        return client.propagate(WELL | {"model": WELL["model"] | {"potential": potential}})

    fresh, again = race(lambda: job(next(powers) + 8), lambda: job(15), rounds=11)
    extra = f"{1000 * (fresh.seconds - again.seconds):+.0f} ms"
    yield "A model never seen before", duration(fresh.seconds), f"Repeated: {duration(again.seconds)}", extra


def threshold(client: proxflow.Client) -> Rows:
    """On the same steps, so that only the threshold's own cost shows."""
    plain = WELL | {"step": 0.005}
    for work, settings in (("Default job", {}), ("Paths alone", {"method": "samples", "ensemble": 100_000})):
        for kind, effect in (("recorded", None), ("that stops", "stop")):
            model = plain["model"] | {"events": {"far": {"when": "y <= -2", "then": effect}}}
            requests = plain | settings | {"model": model}, plain | settings
            ours, bare = race(*(partial(proxflow.propagate, request) for request in requests), rounds=11)
            ratio = f"{ours.seconds / bare.seconds:.2f} times the time"
            yield f"{work}, with a threshold {kind}", duration(ours.seconds), f"None: {duration(bare.seconds)}", ratio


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
    """Targets in a plane, slowed by drag, each from a Gaussian of its own."""
    drift = ["u", "v", "-0.1*u*hypot(u, v)", "-0.1*v*hypot(u, v)"]
    request = sde(drift, [0, 0, 0.3, 0.3], [0] * 4, 0.1, [1], "xyuv", step=0.01, method="samples")
    request |= {"particles": 500, "ensemble": 500}
    starts = np.random.default_rng(1).normal([0, 0, 5, 5], [100, 100, 1, 1], (200, 4))
    items = [{"initial": {"mean": start, "covariance": 0.1}} for start in starts]
    batch, calls, local = race(
        lambda: client.propagate_many(request, items),
        lambda: [client.propagate(request | item) for item in items],
        lambda: proxflow.propagate_many(request, items),
    )
    yield (
        "200 tracks of 500 particles and 100 steps, as a batch",
        duration(batch.seconds),
        f"200 calls: {duration(calls.seconds)}. In process: {duration(local.seconds)}",
        f"{batch.seconds / calls.seconds:.2f} of the time",
    )


_ALONE = """
import json, re, sys, proxflow
proxflow.warm_up()
seconds = proxflow.propagate(json.load(sys.stdin)).timings.total
print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""


def alone(request: Request) -> tuple[float, str]:
    """Seconds in a process of its own, and those with its peak memory."""
    done = subprocess.run(
        [sys.executable, "-c", _ALONE], input=json.dumps(request), capture_output=True, text=True, check=True
    )
    seconds, megabytes = map(float, done.stdout.split())
    return seconds, f"{duration(seconds)}, {megabytes:.0f} MB"


def scaling(client: proxflow.Client) -> Rows:
    small, large = (alone(WELL | {"ensemble": size}) for size in (10**5, 10**6))
    yield "An ensemble of 10⁶", large[1], f"10⁵: {small[1]}", f"{large[0] / small[0]:.1f} times the time"
    yield "Default job, 10 states", alone(CASES["wells_10d"].request)[1], "", ""
    yield (
        "`stepwise` at 10,000 points, 50 steps",
        alone(STEPWISE | {"particles": 10_000, "times": [0.05]})[1],
        "",
        "",
    )


def two_workers(client: proxflow.Client) -> Rows:
    def batch(through: proxflow.Client) -> None:
        for job in [through.submit(WELL) for _ in range(24)]:
            through.wait(job)

    with (
        serving(1, {"PROXFLOW_THREADS": 1}) as first,
        serving(2, {"PROXFLOW_THREADS": 2}) as second,
        proxflow.Client(first) as one,
        proxflow.Client(second) as two,
    ):
        slow, fast = race(lambda: batch(one), lambda: batch(two), rounds=5)
    ratio = f"{slow.seconds / fast.seconds:.2f} times the throughput"
    yield (
        "Two workers, 24 jobs",
        duration(fast.seconds),
        f"One worker, one thread: {duration(slow.seconds)}",
        ratio,
    )


PARTS = [
    default_job,
    stepwise_job,
    one_update,
    paths,
    time_to_error,
    new_model,
    threshold,
    filter_step,
    tracks,
    scaling,
    two_workers,
]

if __name__ == "__main__":
    began = time.monotonic()
    proxflow.warm_up()
    print("| Work | proxflow | Beside | Result |\n| --- | --- | --- | --- |")
    with serving() as url, proxflow.Client(url) as connection:
        for part in PARTS:
            for row in part(connection) if part.__name__ in (sys.argv[1:] or [part.__name__]) else ():
                print(f"| {' | '.join(row)} |", flush=True)
    print(f"\n{os.cpu_count()} cores, {time.monotonic() - began:.0f} s")
