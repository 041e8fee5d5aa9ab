"""A primary and a replica behind one address, as a hosted Redis offers them."""

import select
import socket
import socketserver
import threading
import time
from contextlib import suppress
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


class Relay(socketserver.ThreadingTCPServer):
    """An address in front of a loopback port. After `fall_silent`, open connections stay open and carry nothing."""

    daemon_threads = True

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", 0), _Pipe)
        self.port, self.target, self.era = self.server_address[1], port, 0
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def fall_silent(self) -> None:
        """As when the address has passed to another primary, and the old one's host is gone."""
        self.era += 1


class _Pipe(socketserver.BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        era = self.server.era
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.target)) as far:
            other = {self.request: far, far: self.request}
            for end in other:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (end := select.select(list(other), [], [])[0][0]).recv(2**20):
                if era == self.server.era:
                    other[end].sendall(data)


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
