"""The ended jobs and batches that their webhooks have yet to take. The script that ends one also adds it here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import orjson

from api_schemas.batch import Batch
from api_schemas.job import Job
from worker.store.jobs import JobStore
from worker.store.records import read_batch_record, read_record

Outcome = Literal["delivered", "abandoned"]


@dataclass(frozen=True)
class Delivery:
    """One try."""

    id: str
    receiver: str
    """The scheme, host and port of the `url`. The rest may hold a secret, and is never logged."""
    url: str
    caller: str
    subject: Job | Batch
    """As it was when it ended."""
    tries: int
    age: float
    """Seconds since it ended."""


class DeliveryStore:
    """The queue of webhook deliveries, each of which is leased while it is tried."""

    def __init__(self, store: JobStore) -> None:
        self._call = store.call

    async def take(self, lease_seconds: float, most: int, busy: Mapping[str, int]) -> list[Delivery]:
        """Those that are due, up to `most` for each receiver less its `busy` ones. They fall due again in time."""
        return [_read(*one) for one in await self._call("delivery_take", lease_seconds, most, orjson.dumps(busy))]

    async def retry(self, delivery: Delivery, seconds: float) -> None:
        await self._call("delivery_retry", delivery.id, seconds)

    async def end(self, delivery: Delivery, outcome: Outcome) -> None:
        await self._call("delivery_end", delivery.id, outcome)


def _read(id: bytes, receiver: bytes, record: bytes, tries: int, microseconds: int) -> Delivery:
    fields = orjson.loads(record)
    subject = read_batch_record(record).batch if "counts" in fields else read_record(record).job
    url = fields["webhook"]
    caller = fields.get("caller", "")
    return Delivery(id.decode(), receiver.decode(), url, caller, subject, tries, microseconds / 1e6)
