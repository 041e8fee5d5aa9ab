"""What a submission hands to the store."""

import secrets
from dataclasses import dataclass, field
from typing import NamedTuple

from worker.store.scripts import RECORD_BYTES


@dataclass(frozen=True)
class Idempotency:
    """Digests of an `Idempotency-Key` and of the body that came with it."""

    key: str
    fingerprint: str


@dataclass
class Ticket:
    """What is stored about a job or a batch beside its requests."""

    owner: str
    ttl: float
    awaited: bool = False
    """Whether the submitter will wait for the whole result as JSON."""
    caller: str = ""
    """What its log lines say of who sent it."""
    idempotency: Idempotency | None = None
    id: str = field(default_factory=lambda: secrets.token_hex(16))


@dataclass(frozen=True)
class Quota:
    """Submission is refused from these totals on."""

    queued_jobs: int
    stored_bytes: int


class NewJob(NamedTuple):
    """A checked request, as it is stored."""

    request: bytes
    metadata: bytes = b""
    reserved: int = 0
    """The bytes that its result is expected to take."""
    webhook: str = ""
    needs: tuple[str, ...] = ()
    """The jobs of the same owner that must succeed before it runs, and whose results it may then read."""

    @property
    def weight(self) -> int:
        """What it counts towards the storage quota until it ends."""
        return len(self.request) + len(self.metadata) + len(self.webhook) + self.reserved + RECORD_BYTES

    @property
    def arguments(self) -> tuple[bytes | str | int, ...]:
        """For the scripts."""
        return self.request, self.metadata, self.reserved, self.webhook, " ".join(self.needs)
