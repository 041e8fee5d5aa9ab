"""A worker's side of the store: claiming a job, keeping its lease and recording how it ended."""

import secrets
import socket
from dataclasses import dataclass
from typing import Any, NamedTuple

from redis import Redis
from redis.retry import Retry

from proxflow.errors import ProxflowError
from worker.settings import WorkerSettings
from worker.store.records import write_error
from worker.store.scripts import SLOWEST_BYTES_PER_SECOND, after_failover, register_scripts


class Demand(NamedTuple):
    """Jobs running on this host, and jobs queued for any."""

    running: int
    queued: int


@dataclass(frozen=True)
class Claim:
    """One attempt at a job. Only the holder of the current `token` can change the record."""

    id: str
    token: str
    attempt: int
    request: bytes
    awaited: bool
    """Whether its submitter asked to wait for the result as JSON."""
    demand: Demand


class Success(NamedTuple):
    following: Claim | None
    """The next job, if the worker asked to go on and one was waiting."""


class LeaseStore:
    """Methods that change a job return something false if the claim is no longer the current one."""

    def __init__(self, settings: WorkerSettings) -> None:
        def connect(timeout: float) -> dict[str, Any]:
            timeouts = {"socket_timeout": timeout, "socket_connect_timeout": settings.redis_timeout_seconds}
            return register_scripts(
                Redis.from_url(settings.store_url, protocol=2, retry=after_failover(Retry), **timeouts)
            )

        self._quick = connect(settings.redis_timeout_seconds)
        # Giving up on a claim that then goes through would cost its job an attempt.
        self._patient = connect(settings.lease_seconds + settings.max_result_bytes / SLOWEST_BYTES_PER_SECOND)
        self._lease_seconds = settings.lease_seconds

    def claim(self) -> Claim | None:
        """An attempt at the job whose turn it is, if there is one."""
        terms = self._terms()
        return _read_claim(self._patient["claim"](args=terms), terms[0])

    def renew(self, claim: Claim, progress: float) -> Demand | None:
        reply = self._quick["renew"](args=(claim.id, claim.token, f"{progress:.4g}", self._lease_seconds))
        return Demand(*reply) if reply else None

    def succeed(self, claim: Claim, npz: bytes, json: bytes = b"", go_on: bool = False) -> Success | None:
        """Stores `npz`. If `json` is given, it is only passed on to whoever is waiting."""
        terms = self._terms()
        reply = self._patient["succeed"](args=(claim.id, claim.token, npz, json, *(terms if go_on else ())))
        return Success(_read_claim(reply[0], terms[0])) if reply else None

    def fail(self, claim: Claim, error: ProxflowError) -> bool:
        return bool(self._quick["fail"](args=(claim.id, claim.token, write_error(error))))

    def hand_back(self, claim: Claim) -> bool:
        return bool(self._quick["hand_back"](args=(claim.id, claim.token)))

    def announce(self, worker: str, seconds: float) -> None:
        """Counts the worker as alive for that long."""
        self._quick["announce"](args=(worker, seconds))

    def _terms(self) -> tuple[str, str, float]:
        """Of a new claim."""
        return secrets.token_hex(8), socket.gethostname(), self._lease_seconds


def _read_claim(reply: Any, token: str) -> Claim | None:
    if reply is None:
        return None
    id, attempt, request, awaited, demand = reply
    return Claim(id.decode(), token, attempt, request, bool(awaited), Demand(*demand))
