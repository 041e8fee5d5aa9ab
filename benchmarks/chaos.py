"""Many clients send mixed jobs and batches to two APIs and two workers, while those and Redis are killed at random.

Now and then Redis fails over to its replica instead. Some jobs wait for another, some are cut into parts, and every
submission has a webhook. Afterwards everything is killed once more, and each accepted job is read again and compared,
bit for bit, with the same request solved in this process. Exits 1 if one is lost, stuck, doubled, altered or never
delivered, or if anything is left of a part.

    python -m benchmarks.chaos [--jobs 2000] [--clients 50] [--redis-server redis-server]
"""

import argparse
import hashlib
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil
from redis import Redis

import proxflow
from benchmarks.failover import Replicated
from benchmarks.receiver import SECRET, Receiver
from benchmarks.serving import PROXFLOW, Process, free_port
from proxflow.batches.formats import read_npz
from proxflow.examples import example
from worker.store.scripts import PREFIX

PATIENCE_SECONDS = 300
"""A job that has not ended after this long counts as stuck."""
SECONDS_BETWEEN_KILLS = (3, 10)
SECONDS_DOWN = (0, 2)
POLL_SECONDS = 0.5
WELL = example("double_well")
SLOW_FIT = {
    "model": {"type": "sde", "states": ["x"], "drift": ["-k*x"], "diffusion": "s", "parameters": {"k": 1, "s": 1}},
    "initial": {"mean": 1, "covariance": 0.5},
    "observations": {"function": "x", "covariance": 0.1, "times": [1, 2, 3, 4], "values": [1.2, 0.1, -0.7, 0.2]},
    "times": [4],
    "method": "samples",
    "filter": "particle",
    "step": 0.0004,
    "fit": {"parameters": {"k": {"lower": 0}, "s": {"lower": 0}}},
}
KINDS = {
    "filter step": (50, WELL | {"method": "samples", "times": [1], "step": 0.01, "ensemble": 1000}),
    "mixture": (20, WELL | {"times": [0.5], "step": 0.01, "ensemble": 5000}),
    "stepwise": (15, example("paper_double_well") | {"times": [0.1], "particles": 200}),
    "long": (3, WELL | {"method": "samples", "step": 0.0002}),
    "in parts": (2, WELL | {"method": "samples", "times": [1], "step": 0.01, "ensemble": 2**20}),
    "fit in parts": (0.15, SLOW_FIT),
    "diverging": (7, WELL | {"method": "samples", "step": 1, "times": [30], "integrator": "euler"}),
    "canceled": (4, WELL | {"method": "samples", "step": 0.0002, "times": [1000], "ensemble": 20_000}),
    "canceled in parts": (1, WELL | {"method": "samples", "step": 0.002, "times": [100], "ensemble": 2**21}),
}
"""Each kind's share of the jobs, and its request."""
PART_KEYS = ("job:*.*", "list:parts:*", "round*", "journal:*", "solved:*")
BATCHED_SHARE, BATCH_ITEMS = 0.4, 25
FOLLOWED_SHARE = 0.2
"""Of the single jobs, those behind which another is queued at once. A fit has other states, and gets none."""


@dataclass
class Entry:
    """One job, and what its client saw."""

    kind: str
    request: dict[str, Any]
    id: str = ""
    status: str = ""
    outcome: str = ""
    batch: str = ""
    earlier: "Entry | None" = None
    """The job that it starts from."""
    refused: bool = False
    """Whether that one had already failed."""

    @property
    def is_canceled(self) -> bool:
        return self.kind.startswith("canceled")


class Cluster:
    """The six processes, with default leases and sweeps."""

    def __init__(self, directory: Path, redis_binary: str | None, webhook: str) -> None:
        self._store = Replicated(directory, redis_binary)
        env = {
            "PROXFLOW_REDIS_URL": self._store.url,
            "PROXFLOW_WEBHOOK_URLS": webhook,
            "PROXFLOW_WEBHOOK_SECRET": SECRET,
        }
        self.parts, self.urls = {"redis": self._store.primary, "replica": self._store.replica}, []
        for n in (1, 2):
            port = free_port()
            self.urls.append(f"http://127.0.0.1:{port}")
            for role, flags in (("api", ["--port", port]), ("worker", ["--workers", 1])):
                self.parts[f"{role} {n}"] = Process([*PROXFLOW, role, *flags], directory / f"{role}{n}.log", env)
        self.kills: Counter[str] = Counter()
        self.peak_bytes: Counter[str] = Counter()

    def await_ready(self) -> None:
        for n, url in enumerate(self.urls, 1):
            self.parts[f"api {n}"].await_reply(f"{url}/readyz")

    def kill_at_random(self, done: threading.Event, chance: random.Random) -> None:
        while not done.wait(chance.uniform(*SECONDS_BETWEEN_KILLS)):
            self._refuse_unplanned_exits()
            name = chance.choice(sorted(self.parts))
            if name == "replica":
                self._store.fail_over()
                self.kills["failovers"] += 1
                continue
            self.parts[name].kill()
            self.kills[name.split()[0]] += 1
            time.sleep(chance.uniform(*SECONDS_DOWN))
            self.parts[name].start()

    def watch_memory(self, done: threading.Event) -> None:
        while not done.wait(0.5):
            for name, part in self.parts.items():
                with suppress(psutil.Error):
                    largest = max((member.memory_info().rss for member in part.family()), default=0)
                    self.peak_bytes[name.split()[0]] = max(self.peak_bytes[name.split()[0]], largest)

    def leftovers(self) -> int:
        """The keys in Redis that belong to parts."""
        with Redis.from_url(self._store.url, protocol=2) as store:
            return sum(len(store.keys(PREFIX + pattern)) for pattern in PART_KEYS)

    def kill_all(self) -> None:
        for part in self.parts.values():
            part.kill()

    def _refuse_unplanned_exits(self) -> None:
        for name, part in self.parts.items():
            if part.popen.poll() is not None:
                raise RuntimeError(f"{name} ended by itself:\n{part.log.read_text()[-2000:]}")


class Users:
    """Clients that retry as the docs tell them to: on a 503 or a broken connection, with the same key."""

    def __init__(self, urls: list[str], count: int, webhook: str) -> None:
        self._urls, self._webhook = urls, {"webhook": webhook}
        self._http = httpx.Client(timeout=30, trust_env=False, limits=httpx.Limits(max_connections=2 * count))
        self.replies: Counter[int | str] = Counter()
        self.status_seconds: list[float] = []

    def call(self, method: str, path: str, **options: Any) -> httpx.Response:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            try:
                reply = self._http.request(method, random.choice(self._urls) + path, **options)
                self.replies[reply.status_code] += 1
                if reply.status_code != 503:
                    return reply
                time.sleep(float(reply.headers["Retry-After"]))
            except httpx.TransportError:
                self.replies["no connection"] += 1
                time.sleep(0.2)
        raise TimeoutError(f"{method} {path} got no answer")

    def run(self, number: int, entries: list[Entry]) -> None:
        if len(entries) == 1 or entries[-1].earlier:
            self._run_chain(number, entries)
        else:
            self._run_batch(number, entries)

    def _run_batch(self, number: int, entries: list[Entry]) -> None:
        body = {"request": {}, "items": [entry.request for entry in entries]} | self._webhook
        reply = self.call("POST", "/v1/batches", json=body, headers={"Idempotency-Key": str(number)})
        batch, deadline = reply.raise_for_status().json(), time.monotonic() + PATIENCE_SECONDS
        path = f"/v1/batches/{batch['id']}"
        for entry, id in zip(entries, batch["jobs"], strict=True):
            entry.id, entry.batch = id, batch["id"]
        while batch.get("status") == "running" and time.monotonic() < deadline:
            if entries[0].is_canceled and batch["counts"]["running"]:
                self.call("POST", f"{path}/cancel")
            batch = self.call("GET", path, headers={"Prefer": f"wait={POLL_SECONDS}"}).json()
        reply = self.call("GET", f"{path}/results", params={"format": "npz"})
        if not reply.is_success:
            for entry in entries:
                entry.status = "running" if reply.status_code == 409 else "lost"
            return
        for entry, (item, result) in zip(entries, read_npz(reply.content), strict=True):
            entry.status = item.status
            entry.outcome = digest(result) if result else item.error.code if item.status == "failed" else ""

    def _run_chain(self, number: int, entries: list[Entry]) -> None:
        for place, entry in enumerate(entries):
            start = {"initial": {"type": "job", "id": entry.earlier.id}} if entry.earlier else {}
            body, key = entry.request | start | self._webhook, {"Idempotency-Key": f"{number}.{place}"}
            reply = self.call("POST", "/v1/jobs", json=body, headers=key)
            entry.refused = bool(start) and "can still succeed" in reply.text
            entry.id = "" if entry.refused else reply.raise_for_status().json()["id"]
        for entry in entries:
            if not entry.refused:
                self._follow(number, entry)

    def _follow(self, number: int, entry: Entry) -> None:
        job, deadline = {"status": "queued"}, time.monotonic() + PATIENCE_SECONDS
        while job.get("status") in ("queued", "running") and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
            if entry.is_canceled and (job["status"] == "running" or number % 2):
                self.call("POST", f"/v1/jobs/{entry.id}/cancel")
            reply = self.call("GET", f"/v1/jobs/{entry.id}")
            self.status_seconds.append(reply.elapsed.total_seconds())
            job = reply.json()
        entry.status, entry.outcome = self.look(entry)

    def look(self, entry: Entry) -> tuple[str, str]:
        """The job's status, with its result's digest or its error's code."""
        reply = self.call("GET", f"/v1/jobs/{entry.id}/result", params={"format": "npz"})
        if reply.is_success:
            return "succeeded", digest(proxflow.Result.from_npz(reply.content))
        job = reply.json().get("job") or {"status": "lost", "error": None}
        return job["status"], job["error"]["type"].rpartition(":")[2] if job["error"] else ""

    def every_job(self) -> list[dict[str, Any]]:
        jobs, token = [], ""
        while token is not None:
            page = self.call("GET", "/v1/jobs", params={"page_size": 1000, "page_token": token}).json()
            jobs, token = jobs + page["jobs"], page["next_page_token"]
        return jobs


def digest(result: proxflow.Result) -> str:
    arrays = (result.points, result.weights, result.log_density, result.mean, result.covariance)
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()


def undisturbed(entry: Entry) -> tuple[str, str]:
    if entry.is_canceled:
        return "canceled", ""
    start = {}
    if earlier := entry.earlier:
        if earlier.status != "succeeded":
            return "failed", "dependency_failed"
        result = proxflow.propagate(earlier.request)
        start = {"initial": result.as_initial(), "start_time": result.times[-1]}
    try:
        return "succeeded", digest(proxflow.propagate(entry.request | start))
    except proxflow.SolveError as error:
        return "failed", error.code


def follower(earlier: Entry) -> Entry:
    changes = {"times": [earlier.request["times"][-1] + 0.5], "seed": earlier.request["seed"]}
    return Entry("follower", KINDS["filter step"][1] | changes, earlier=earlier)


def undelivered(receiver: Receiver, entries: list[Entry]) -> int:
    """The jobs and batches whose webhook has not been told how they ended, once they have had the time."""
    due = {(one.batch, "ended") if one.batch else (one.id, one.status) for one in entries}
    deadline = time.monotonic() + PATIENCE_SECONDS
    while due and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
        due -= {(one.body["id"], one.body["status"]) for one in receiver.received}
    return len(due)


def verdict(entry: Entry, now: tuple[str, str]) -> str:
    if "lost" in (entry.status, now[0]):
        return "lost"
    if entry.status in ("queued", "running"):
        return "stuck"
    if now != (entry.status, entry.outcome):
        return "altered"
    if entry.outcome == "worker_lost":
        return "failed after three lost workers"
    return "as undisturbed" if now == undisturbed(entry) else "altered"


def submissions(entries: list[Entry], chance: random.Random) -> list[list[Entry]]:
    """Batches and single jobs, in a random order. Jobs that are to be canceled form batches of their own."""
    count = round(BATCHED_SHARE * len(entries))
    followed = [chance.random() < FOLLOWED_SHARE and "fit" not in one.request for one in entries[count:]]
    groups = [[one, follower(one)] if is_so else [one] for one, is_so in zip(entries[count:], followed, strict=True)]
    for canceled in (False, True):
        alike = [entry for entry in entries[:count] if entry.is_canceled == canceled]
        groups += [alike[first : first + BATCH_ITEMS] for first in range(0, len(alike), BATCH_ITEMS)]
    chance.shuffle(groups)
    return groups


def storm(cluster: Cluster, users: Users, groups: list[list[Entry]], clients: int, chance: random.Random) -> float:
    """Runs every job under fire, and returns the seconds that took."""
    done, began = threading.Event(), time.monotonic()
    with ThreadPoolExecutor(2) as chores, ThreadPoolExecutor(clients) as pool:
        running = [
            chores.submit(cluster.kill_at_random, done, chance),
            chores.submit(cluster.watch_memory, done),
        ]
        try:
            list(pool.map(users.run, range(len(groups)), groups))
        finally:
            done.set()
        seconds = time.monotonic() - began
        for chore in running:
            chore.result()
    cluster.kill_all()
    for part in cluster.parts.values():
        part.start()
    cluster.await_ready()
    return seconds


def report(cluster: Cluster, users: Users, jobs: list[dict[str, Any]], verdicts: Counter[str]) -> None:
    latency = 1000 * np.percentile(users.status_seconds, [50, 95, 99, 100])
    rows = {
        "verdicts": verdicts,
        "statuses": Counter(job["status"] for job in jobs),
        "attempts": Counter(job["attempts"] for job in jobs),
        "kills": cluster.kills,
        "replies": users.replies,
        "status latency, ms": dict(zip(("p50", "p95", "p99", "max"), latency.round(1), strict=True)),
        "peak memory, MB": {role: round(size / 2**20) for role, size in cluster.peak_bytes.items()},
    }
    for title, figures in rows.items():
        print(f"{title:20}", ", ".join(f"{name}: {figure}" for name, figure in figures.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--redis-server", help="a server program to use in place of the one that `proxflow serve` would run"
    )
    options = parser.parse_args()

    chance = random.Random(options.seed)
    kinds = chance.choices(list(KINDS), [share for share, _ in KINDS.values()], k=options.jobs)
    entries = [Entry(kind, KINDS[kind][1] | {"seed": seed}) for seed, kind in enumerate(kinds)]
    groups = submissions(entries, chance)
    with tempfile.TemporaryDirectory(prefix="proxflow-chaos-") as directory, Receiver() as receiver:
        cluster = Cluster(Path(directory), options.redis_server, receiver.url)
        try:
            cluster.await_ready()
            users = Users(cluster.urls, options.clients, receiver.url)
            seconds = storm(cluster, users, groups, options.clients, chance)
            entries = [entry for group in groups for entry in group if not entry.refused]
            batches = [entry.batch for entry in entries if entry.batch]
            cut = sum(entry.kind.endswith("in parts") for entry in entries)
            followers = sum(bool(entry.earlier) for entry in entries)
            print(
                f"{len(batches)} jobs in {len(set(batches))} batches, {cut} in parts and {followers} followers, among"
            )
            print(f"{len(entries)} jobs from {options.clients} clients in {seconds:.0f} s", flush=True)
            jobs, states = users.every_job(), [users.look(entry) for entry in entries]
            missing, left = undelivered(receiver, entries), cluster.leftovers()
        finally:
            cluster.kill_all()

    verdicts = Counter({"lost": 0, "stuck": 0, "altered": 0, "undelivered": missing, "left of parts": left})
    verdicts["doubled"] = len({job["id"] for job in jobs} - {entry.id for entry in entries})
    verdicts.update(map(verdict, entries, states))
    report(cluster, users, jobs, verdicts)
    faults = ("lost", "stuck", "altered", "doubled", "undelivered", "left of parts")
    sys.exit(any(verdicts[fault] for fault in faults) or 500 in users.replies)


if __name__ == "__main__":
    main()
