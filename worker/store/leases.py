"""A worker's side of the store: claiming a job, keeping its lease and recording how it ended."""

import secrets
import socket
from dataclasses import dataclass
from typing import Any, NamedTuple

from proxflow.errors import ProxflowError
from worker.settings import WorkerSettings
from worker.store.link import PIECE_BYTES, Link, connect
from worker.store.records import write_error
from worker.store.scripts import register_scripts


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
    needs: tuple[str, ...]
    """The jobs that it waited for. All have succeeded, and their results are kept for it."""
    caller: str
    """What its log lines say of who sent it."""


class Success(NamedTuple):
    following: Claim | None
    """The next job, if the worker asked to go on and one was waiting."""


class LeaseStore:
    """Methods that change a job return something false if the claim is no longer the current one."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._quick = register_scripts(connect(settings, settings.redis_timeout_seconds))
        self._link, self._lease_seconds, self._token = Link(settings), settings.lease_seconds, ""

    @property
    def in_doubt(self) -> bool:
        """Whether a claim got no reply. It may have gone through, which the next `claim` finds out."""
        return bool(self._token)

    def claim(self) -> Claim | None:
        """An attempt at the job whose turn it is, if there is one."""
        return self._claimed(self._link.call("claim", *self._terms()))

    def result(self, id: str) -> bytes:
        """The NPZ of one of a claim's `needs`."""
        pieces: list[bytes] = []
        while not pieces or len(pieces[-1]) == PIECE_BYTES:
            start = len(pieces) * PIECE_BYTES
            pieces.append(self._link.call("result_part", id, start, start + PIECE_BYTES - 1))
        return b"".join(pieces)

    def rewrite(self, claim: Claim, request: bytes) -> bool:
        """Stores a request that needs no other job any more."""
        return bool(self._link.send("rewrite", (claim.id, claim.token), request))

    def renew(self, claim: Claim, progress: float) -> Demand | None:
        reply = self._quick["renew"](args=(claim.id, claim.token, f"{progress:.4g}", self._lease_seconds))
        return Demand(*reply) if reply else None

    def succeed(self, claim: Claim, npz: bytes, json: bytes = b"", go_on: bool = False) -> Success | None:
        """Stores `npz`. If `json` is given, it is only passed on to whoever is waiting."""
        reply = self._link.send("succeed", (claim.id, claim.token), npz, json, *(self._terms() if go_on else ()))
        return Success(self._claimed(reply[0]) if go_on else None) if reply else None

    def fail(self, claim: Claim, error: ProxflowError) -> bool:
        return bool(self._quick["fail"](args=(claim.id, claim.token, write_error(error))))

    def hand_back(self, claim: Claim) -> bool:
        return bool(self._quick["hand_back"](args=(claim.id, claim.token)))

    def announce(self, worker: str, seconds: float) -> None:
        """Counts the worker as alive for that long."""
        self._quick["announce"](args=(worker, seconds))

    def _terms(self) -> tuple[str, str, float]:
        """Of a new claim. Its token stays until a reply comes, so that a claim which went through is found again."""
        self._token = self._token or secrets.token_hex(8)
        return self._token, socket.gethostname(), self._lease_seconds

    def _claimed(self, reply: Any) -> Claim | None:
        token, self._token = self._token, ""
        if reply is None:
            return None
        id, attempt, request, awaited, demand, needs, caller = reply
        parts = Demand(*demand), tuple(needs.decode().split()), caller.decode()
        return Claim(id.decode(), token, attempt, request, bool(awaited), *parts)
