"""A worker's side of the store: claiming a job, keeping its lease and recording how it ended."""

import secrets
import socket
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

from proxflow.errors import ProxflowError
from worker.release import release
from worker.settings import WorkerSettings
from worker.store.link import PIECE_BYTES, Link, connect
from worker.store.records import write_error
from worker.store.scripts import register_scripts


class Demand(NamedTuple):
    """Jobs running on this host, and jobs queued for any."""

    running: int
    queued: int


class Standing(NamedTuple):
    """What the store says of a job as its lease is renewed."""

    demand: Demand
    progress: float
    """Of the whole job."""
    seconds: float
    """That the job has taken under other leases: those of its parts, and its own before them."""


class Share(NamedTuple):
    """Where a job's journal or a part is among the bytes of their round."""

    start: int
    size: int
    solved: int
    """The parts that the job has waited for."""


class Round(NamedTuple):
    """A job's journal and the parts that it waits for."""

    data: bytes
    sizes: list[int]
    """Of the journal and then of each part, which follow one another in `data`."""
    progress: tuple[float, float]


@dataclass(frozen=True)
class Claim:
    """One attempt at a job, or at a part of one. Only the holder of the current `token` can change the record."""

    id: str
    token: str
    attempt: int
    request: bytes
    awaited: bool
    """Whether its submitter asked to wait for the result as JSON."""
    standing: Standing
    needs: tuple[str, ...]
    """The jobs that it waited for. All have succeeded, and their results are kept for it."""
    caller: str
    """What its log lines say of who sent it."""
    parent: str
    """The job that it is a part of, if any. The `request` is that job's."""
    share: Share
    uncut: bool
    """Whether the job must solve its parts itself."""


class Success(NamedTuple):
    """The store's reply once it has recorded a job's or a part's result."""

    following: Claim | None
    """The next job, if the worker asked to go on and one was waiting. After a job's last part, always that job."""


class LeaseStore:
    """Methods that change a job return something false if the claim is no longer the current one."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._quick = register_scripts(connect(settings, settings.redis_timeout_seconds))
        self._link = Link(settings)
        self._lease_seconds = settings.lease_seconds
        self._token = ""
        self._release = release()

    @property
    def in_doubt(self) -> bool:
        """Whether a claim got no reply. It may have gone through, which the next `claim` finds out."""
        return bool(self._token)

    def claim(self) -> Claim | None:
        """An attempt at the job whose turn it is, if there is one."""
        return self._claimed(self._link.call("claim", *self._terms()))

    def result(self, id: str) -> bytes:
        """The NPZ of one of a claim's `needs`."""
        return self._read("result", id)

    def share(self, claim: Claim) -> bytes:
        """A part, or a job's journal. It is cut short if the claim is no longer the current one."""
        return self._read("journal", claim.parent or claim.id, claim.share.start, claim.share.size)

    def solved(self, claim: Claim) -> list[bytes]:
        """What the parts that a job has waited for found. They are empty if the claim is no longer the current one."""
        return [self._read("solved", f"{claim.id}.{index}") for index in range(claim.share.solved)]

    def rewrite(self, claim: Claim, request: bytes) -> bool:
        """Stores a request that needs no other job any more."""
        return bool(self._link.send("rewrite", (claim.id, claim.token), request))

    def renew(self, claim: Claim, progress: float, seconds: float = 0) -> Standing | None:
        """`seconds` are those that the claim has worked for, here and below."""
        reply = self._quick["renew"](args=(claim.id, claim.token, f"{progress:.4g}", seconds, self._lease_seconds))
        return _standing(*reply) if reply else None

    def divide(self, claim: Claim, round: Round, seconds: float, go_on: bool = False) -> Success | None:
        """Queues the parts, and leaves the job to wait for them."""
        layout = round.sizes[0], str(round.sizes[1:]), *map(float, round.progress)
        return self._pass_on("divide", claim, round.data, seconds, *layout, int(go_on))

    def solve_part(self, claim: Claim, found: bytes, seconds: float, go_on: bool = False) -> Success | None:
        return self._pass_on("solve_part", claim, found, seconds, int(go_on))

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

    def _pass_on(self, script: str, claim: Claim, data: bytes, *arguments: Any) -> Success | None:
        is_repeat = self.in_doubt
        reply = self._link.send(script, (claim.id, claim.token), data, *arguments, *self._terms())
        if not reply and not is_repeat:
            self._token = ""
        return Success(self._claimed(reply[0])) if reply else None

    def _read(self, kind: str, id: str, start: int = 0, most: int = sys.maxsize) -> bytes:
        pieces: list[bytes] = []
        for first in range(start, start + most, PIECE_BYTES):
            pieces.append(self._link.call("result_part", id, first, min(first + PIECE_BYTES, start + most) - 1, kind))
            if len(pieces[-1]) < PIECE_BYTES:
                break
        return b"".join(pieces)

    def _terms(self) -> tuple[str, str, float, str]:
        """Of a new claim. Its token stays until a reply comes, so that a claim which went through is found again."""
        self._token = self._token or secrets.token_hex(8)
        return self._token, socket.gethostname(), self._lease_seconds, self._release

    def _claimed(self, reply: Any) -> Claim | None:
        token = self._token
        self._token = ""
        if reply is None:
            return None
        id, attempt, request, awaited, standing, needs, caller, parent, share, uncut = reply
        own = id.decode(), token, attempt, request, bool(awaited), _standing(*standing), tuple(needs.decode().split())
        return Claim(*own, caller.decode(), parent.decode(), Share(*share), bool(uncut))


def _standing(running: int, queued: int, progress: bytes, microseconds: int) -> Standing:
    return Standing(Demand(running, queued), float(progress), microseconds / 1e6)
