"""A primary and a replica behind one address, as a hosted Redis offers them."""

import time
from pathlib import Path
from urllib.parse import urlsplit

import redis

from benchmarks.serving import REDIS_PASSWORD, STARTUP_SECONDS, free_port, start_redis


class Replicated:
    """`primary` and `replica` are roles. Each can be killed and started again, whichever server now has it."""

    def __init__(self, directory: Path, binary: object = None) -> None:
        first, second = directory / "first", directory / "second"
        first.mkdir()
        second.mkdir()
        flags = ["--masterauth", REDIS_PASSWORD, "--repl-diskless-sync-delay", 0]
        self.primary, self.url = start_redis(first, binary, *flags)
        self.port = urlsplit(self.url).port
        self.replica, self.replica_url = start_redis(second, binary, *flags, "--replicaof", "127.0.0.1", self.port)

    def fail_over(self) -> None:
        """The address passes to the replica, and the connections that are open stay with the old primary."""
        with _connect(self.url) as old, _connect(self.replica_url) as new:
            _await_replica(new)
            old.execute_command("FAILOVER")
            _await_replica(old)
            old.config_set("port", free_port())
            new.config_set("port", self.port)
            old.config_set("port", urlsplit(self.replica_url).port)
            old.replicaof("127.0.0.1", self.port)
        self.primary.popen, self.replica.popen = self.replica.popen, self.primary.popen
        ours, theirs, place = self.primary.command, self.replica.command, self.primary.command.index("--dir") + 1
        ours[place], theirs[place] = theirs[place], ours[place]

    def kill(self) -> None:
        self.primary.kill()
        self.replica.kill()


def _connect(url: str) -> redis.Redis:
    return redis.Redis.from_url(url, protocol=2)


def _await_replica(server: redis.Redis) -> None:
    """Until it follows its primary, and has on its own disk all that it was sent."""
    deadline = time.monotonic() + STARTUP_SECONDS
    while time.monotonic() < deadline:
        try:
            info = server.info()
        except redis.ConnectionError:
            info = {}
        busy = info.get("aof_rewrite_in_progress") or info.get("aof_rewrite_scheduled")
        if info.get("master_link_status") == "up" and info["master_failover_state"] == "no-failover" and not busy:
            return
        time.sleep(0.02)
    raise TimeoutError("The replica did not catch up.")
