"""Rows for a job in parts: how it gains from a second worker, and what each part costs."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import orjson
from redis import Redis, RedisError

import proxflow
from benchmarks.serving import STARTUP_SECONDS, serving, start_redis
from benchmarks.speed.table import WELL, Rows, times_as_fast
from benchmarks.timing import duration, race
from proxflow.common.parts import Waiting
from proxflow.common.run import Run
from proxflow.solve import resume, solve_part
from worker.settings import WorkerSettings
from worker.store.jobs import JobStore
from worker.store.leases import Claim, LeaseStore, Round
from worker.store.tickets import NewJob, Quota, Ticket

LARGE = WELL | {"method": "samples", "ensemble": 2**22}
WORKERS, ROUND = 100, 256


def one_large_job(client: proxflow.Client) -> Rows:
    with (
        serving(1, {"PROXFLOW_THREADS": 1}) as first,
        serving(2, {"PROXFLOW_THREADS": 1}) as second,
        proxflow.Client(first) as one,
        proxflow.Client(second) as two,
    ):
        slow, fast = race(lambda: one.propagate(LARGE), lambda: two.propagate(LARGE), rounds=3)
    work = f"One job in {fast.value.diagnostics['parts']} parts, two workers of one thread"
    beside = f"One worker: {duration(slow.seconds)}"
    yield work, duration(fast.seconds), beside, times_as_fast(fast.seconds, slow.seconds)


def cost_of_a_part(client: proxflow.Client) -> Rows:
    limits = proxflow.Limits()
    (plan,) = race(_first_round)
    journal, parts = plan.value.journal, plan.value.parts
    solved = [solve_part(LARGE, part, limits, Run(threads=1)) for part in parts]
    whole, reading, pooling = race(
        lambda: solve_part(LARGE, parts[1], limits, Run(threads=1)),
        lambda: proxflow.validate(LARGE),
        lambda: resume(LARGE, journal, solved, limits, Run(threads=1)),
    )
    with _store_with_jobs(WORKERS) as (store, server):
        *others, claim = [_some(store.claim()) for _ in range(WORKERS)]
        _, beats = _cost(server, lambda: [store.renew(other, 0.5) for other in others])
        queue, scripts = _cost(server, lambda: _pass_round(store, claim, parts[1], solved[1]))
    costs = {"queue": queue / ROUND, "reading the request": reading.seconds, "pooling": pooling.seconds / len(parts)}
    beside = ", ".join(f"{name} {duration(seconds)}" for name, seconds in costs.items())
    yield "A part of that job", duration(whole.seconds), beside, f"Planning the job: {duration(plan.seconds)}"
    size, beat = f"{(len(parts[1]) + len(solved[1])) / 1000:.0f} kB", duration(beats / len(others))
    yield f"That part in Redis, among {WORKERS} leases", duration(scripts / ROUND), f"A heartbeat: {beat}", size


def _first_round() -> Waiting:
    try:
        resume(LARGE, b"", [], proxflow.Limits(), Run(threads=1))
    except Waiting as waiting:
        return waiting
    raise RuntimeError("The job has no parts.")


def _pass_round(store: LeaseStore, claim: Claim, part: bytes, found: bytes) -> None:
    """All that workers ask of the store for a round of parts."""
    success = store.divide(claim, Round(part * ROUND, [0] + [len(part)] * ROUND, (0, 1)), 0, go_on=True)
    while (claim := _some(success and success.following)).parent:
        store.share(claim)
        success = store.solve_part(claim, found, 0, go_on=True)
    store.solved(claim)


def _cost(server: Redis, work: Callable[[], object]) -> tuple[float, float]:
    """In seconds: on the clock, and within Redis's scripts, which run one at a time."""
    server.config_resetstat()
    (timed,) = race(work, rounds=1, warm=False)
    return timed.seconds, server.info("commandstats")["cmdstat_evalsha"]["usec"] / 1e6


def _some(claim: Claim | None) -> Claim:
    if claim is None:
        raise RuntimeError("The queue is empty.")
    return claim


@contextmanager
def _store_with_jobs(count: int) -> Iterator[tuple[LeaseStore, Redis]]:
    with tempfile.TemporaryDirectory(prefix="proxflow-") as directory:
        server, url = start_redis(Path(directory))
        try:
            settings = WorkerSettings.model_validate({"redis_url": url})
            asyncio.run(_submit(JobStore(settings), count))
            yield LeaseStore(settings), Redis.from_url(url, protocol=2)
        finally:
            server.kill()


async def _submit(store: JobStore, count: int) -> None:
    deadline = time.monotonic() + STARTUP_SECONDS
    while time.monotonic() < deadline:
        with suppress(RedisError):
            await store.survey()
            break
        await asyncio.sleep(0.02)
    for _ in range(count):
        await store.submit(Ticket("anyone", 60), NewJob(orjson.dumps(LARGE)), Quota(count, 2**30))
    await store.close()
