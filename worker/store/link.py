"""A worker's connection for what may be large: claims, requests and results."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from redis import Redis, exceptions
from redis.retry import Retry

from worker.settings import WorkerSettings
from worker.store.scripts import PREFIX, SLOWEST_BYTES_PER_SECOND, after_failover, register_scripts

PIECE_BYTES = 2**22
_UPLOAD_SECONDS = 120
"""How long an upload outlives its last piece."""
_REPLICA_MILLISECONDS = 750
"""How long a replica may take over one piece before the upload goes on without it."""


def connect(settings: WorkerSettings, timeout: float) -> Redis:
    timeouts = {"socket_timeout": timeout, "socket_connect_timeout": settings.redis_timeout_seconds}
    return Redis.from_url(settings.store_url, protocol=2, retry=after_failover(Retry), **timeouts)


class Link:
    """Its timeout starts short, so that a silent primary is soon left, and doubles while that proves too short."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        self._shortest = settings.redis_timeout_seconds + PIECE_BYTES / SLOWEST_BYTES_PER_SECOND
        self._longest = self._shortest + settings.max_result_bytes / SLOWEST_BYTES_PER_SECOND
        self._connect(self._shortest)

    def call(self, script: str, *arguments: Any) -> Any:
        with self._timed():
            return self._scripts[script](args=arguments)

    def send(self, script: str, claim: tuple[str, str], data: bytes, *arguments: Any) -> Any:
        """Runs a script that stores `data` for a claim's id and token. Lua would keep several copies of a large one."""
        if len(data) <= PIECE_BYTES:
            return self.call(script, *claim, data, "", *arguments)
        name = f"{PREFIX}upload:{secrets.token_hex(16)}"
        with self._timed():
            try:
                self._upload(name, data)
                return self._scripts[script](args=(*claim, "", name, *arguments))
            finally:
                with suppress(exceptions.RedisError):  # It expires anyway.
                    self._redis.unlink(name)

    def _upload(self, name: str, data: bytes) -> None:
        """At the pace of the replicas, whose buffers on the primary would otherwise overflow."""
        replicas = self._count_replicas()
        for start in range(0, len(data), PIECE_BYTES):
            piece = data[start : start + PIECE_BYTES]
            together = self._redis.pipeline()
            together.append(name, piece)
            together.expire(name, _UPLOAD_SECONDS)
            if together.execute()[0] != start + len(piece):
                raise exceptions.ConnectionError("Redis lost a part of an upload.")
            replicas = replicas and self._await_replicas(replicas)

    def _count_replicas(self) -> int:
        with suppress(exceptions.ResponseError):  # A hosted Redis may refuse INFO.
            return int(self._redis.info("replication").get("connected_slaves", 0))
        return 0

    def _await_replicas(self, count: int) -> int:
        """How many keep up."""
        with suppress(exceptions.ResponseError):
            return int(self._redis.wait(count, _REPLICA_MILLISECONDS))
        return 0

    @contextmanager
    def _timed(self) -> Iterator[None]:
        try:
            yield
        except exceptions.TimeoutError:
            self._connect(min(2 * self._timeout, self._longest))
            raise
        if self._timeout > self._shortest:
            self._connect(self._shortest)

    def _connect(self, timeout: float) -> None:
        self._redis = connect(self._settings, timeout)
        self._timeout = timeout
        self._scripts = register_scripts(self._redis)
