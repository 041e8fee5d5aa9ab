"""Writes a sample of what this release keeps in Redis, with a job of every status.

Run it once for each new stored format, and never again for an old one: the tests open every sample, to show
that a later release still reads it.

    python -m tests.data.make_stored_sample
"""

import json
import tempfile
from pathlib import Path

import httpx
from redis import Redis

from benchmarks.serving import launched
from tests.service.support import (
    DIVERGING,
    FITTED,
    LASTING,
    TINY,
    WAIT,
    cancel,
    connect,
    reach,
    redis_server,
    submit,
)
from worker.settings import YEAR
from worker.store.scripts import FORMAT, PREFIX

API_KEY = "sample-key"


def make_jobs(http: httpx.Client) -> dict:
    """What a client saw of each job."""
    request = FITTED | {"particles": 5, "quantiles": [0.5], "expectations": {"up": "x > 0"}}
    succeeded = submit(http, request, headers=WAIT | {"Idempotency-Key": "sample"})
    query = {"points": [[0.5, 0], [1, -1]]}
    density = http.post(f"/v1/jobs/{succeeded['id']}/density", json=query).json()
    ended = {"succeeded": succeeded, "failed": submit(http, DIVERGING, headers=WAIT)}
    running = reach(http, submit(http, LASTING), status="running")
    ended["canceled"] = cancel(http, submit(http, TINY))
    unfinished = {"running": running, "queued": submit(http, TINY)}
    return {"request": request, "density": query | density, "ended": ended, "unfinished": unfinished}


def dump(redis: Redis, directory: Path) -> list[list[str]]:
    """The commands that rebuild the store. A result goes into a file of its own."""
    commands = []
    for key in sorted(name.decode() for name in redis.keys(f"{PREFIX}*")):
        kind = redis.type(key)
        if key.startswith(f"{PREFIX}result:"):
            (directory / "result.npz").write_bytes(redis.get(key))
        elif kind == b"string":
            commands.append(["SET", key, redis.get(key).decode()])
        elif kind == b"hash":
            for name, value in sorted(redis.hgetall(key).items()):
                commands.append(["HSET", key, name.decode(), "a-host" if name == b"host" else value.decode()])
        elif kind == b"zset" and key != f"{PREFIX}workers":
            for member, score in redis.zrange(key, 0, -1, withscores=True):
                commands.append(["ZADD", key, f"{score:.0f}", member.decode()])
        elif kind == b"list":
            commands += [["RPUSH", key, message.decode()] for message in redis.lrange(key, 0, -1)]
    return commands


def main() -> None:
    directory = Path(__file__).with_name(f"format-{FORMAT}")
    directory.mkdir()
    with tempfile.TemporaryDirectory() as scratch, redis_server("valkey", Path(scratch)) as server:
        env = {"REDIS_URL": server.url, "API_KEYS": API_KEY, "RESULT_TTL_SECONDS": 100 * YEAR}
        env = {f"PROXFLOW_{name}": value for name, value in env.items()}
        with launched(Path(scratch) / "unused", 1, env) as (launcher, url):
            seen = make_jobs(connect(url, headers={"Authorization": f"Bearer {API_KEY}"}))
            launcher.kill()
        lines = [json.dumps(command) + "\n" for command in dump(server.client, directory)]
    (directory / "commands.jsonl").write_text("".join(lines))
    (directory / "seen.json").write_text(json.dumps(seen | {"api_key": API_KEY}) + "\n")


if __name__ == "__main__":
    main()
