"""Rows for what the service adds."""

import itertools

import proxflow
from benchmarks.serving import serving
from benchmarks.speed.table import WELL, Rows
from benchmarks.timing import duration, race


def new_model(client: proxflow.Client) -> Rows:
    powers = itertools.count(1)

    def job(power: int) -> proxflow.Result:
        potential = f"{WELL['model']['potential']} + 1e-9*(x/10)^{power}"
        return client.propagate(WELL | {"model": WELL["model"] | {"potential": potential}})

    fresh, again = race(lambda: job(next(powers) + 8), lambda: job(15), rounds=11)
    extra = f"{1000 * (fresh.seconds - again.seconds):+.0f} ms"
    yield "A model never seen before", duration(fresh.seconds), f"Repeated: {duration(again.seconds)}", extra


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
