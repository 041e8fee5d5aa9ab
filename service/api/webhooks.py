"""Posts ended jobs and batches to their webhooks, signed as Standard Webhooks says. Every API process takes part."""

import asyncio
import logging
import random
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

import httpx
from redis import RedisError
from standardwebhooks import Webhook

from proxflow.client.network import route_options
from proxflow.errors import RequestError
from service.api.replies import JSON, to_json
from service.api.waiting import Waiters
from service.settings import Settings
from service.webhook_urls import is_allowed, read_url
from worker.logs import CALLER
from worker.store.deliveries import Delivery, DeliveryStore
from worker.store.jobs import JobStore

_REPLY_SECONDS = 15
_LEASE_SECONDS = _REPLY_SECONDS + 5
"""After so long another process tries again, as this one may have died."""
_FIRST_PAUSE = 1
_LONGEST_PAUSE = 600
_AT_ONCE = 8
"""Tries at one receiver."""
_GONE = 410
"""The status by which a receiver asks for no more tries."""

log = logging.getLogger(__name__)


def checked_webhook(text: str | None, settings: Settings) -> str:
    """The URL as it is stored, which is empty for none."""
    if text is None:
        return ""
    if not settings.webhook_urls:
        raise RequestError.at("Webhooks are off. Ask the operator to list yours in PROXFLOW_WEBHOOK_URLS.", "webhook")
    try:
        url = read_url(text)
    except ValueError as error:
        raise RequestError.at(f"It {error}.", "webhook") from None
    if not is_allowed(url, settings.webhook_urls):
        detail = "Is not under a URL in PROXFLOW_WEBHOOK_URLS. Check its scheme, host, port and path."
        raise RequestError.at(detail, "webhook")
    return str(url)


class Courier:
    """Takes the deliveries that are due from the store, posts them, and records each outcome."""

    def __init__(self, store: JobStore, waiters: Waiters, settings: Settings) -> None:
        self._store = DeliveryStore(store)
        self._due = waiters.webhook_due
        self._settings = settings
        self._tries: dict[asyncio.Task[None], str] = {}
        """With the receiver of each."""
        self._transports: dict[str, httpx.AsyncHTTPTransport] = {}

    async def run(self) -> None:
        try:
            while True:
                self._due.clear()
                await self._begin_tries()
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._settings.sweep_seconds):
                        await self._due.wait()
        finally:
            for task in self._tries:
                task.cancel()

    async def _begin_tries(self) -> None:
        try:
            for delivery in await self._store.take(_LEASE_SECONDS, _AT_ONCE, Counter(self._tries.values())):
                task = asyncio.create_task(self._try(delivery))
                self._tries[task] = delivery.receiver
                task.add_done_callback(self._make_room)
        except RedisError:
            pass  # The sweep reports an outage.
        except Exception:
            log.exception("webhooks could not be read")

    def _make_room(self, task: asyncio.Task[None]) -> None:
        del self._tries[task]
        self._due.set()

    async def _try(self, delivery: Delivery) -> None:
        CALLER.set(delivery.caller)
        try:
            answer: int | str = await self._post(delivery)
        except RequestError as error:
            answer = error.detail
        except (httpx.HTTPError, OSError) as error:
            answer = type(error).__name__
        except Exception as error:  # It counts as a try, so that the tries still end.
            log.exception("a webhook met an unexpected error")
            answer = type(error).__name__
        with suppress(RedisError):  # It falls due again.
            await self._note(delivery, answer)

    async def _post(self, delivery: Delivery) -> int:
        """The reply's status. A bare transport follows no redirect and keeps no cookie, and the body is not read."""
        url = httpx.URL(checked_webhook(delivery.url, self._settings))  # The list may have changed.
        body = to_json(delivery.subject)
        request = httpx.Request("POST", url, content=body, headers=self._headers(delivery.id, body))
        if delivery.receiver not in self._transports:
            self._transports[delivery.receiver] = httpx.AsyncHTTPTransport(**route_options(url))
        async with asyncio.timeout(_REPLY_SECONDS):
            reply = await self._transports[delivery.receiver].handle_async_request(request)
            await reply.aclose()
        return reply.status_code

    def _headers(self, id: str, body: bytes) -> dict[str, str]:
        assert self._settings.webhook_secret
        now = datetime.now(UTC)
        return {
            "Content-Type": JSON,
            "User-Agent": "proxflow",
            "webhook-id": id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": Webhook(self._settings.webhook_secret.get_secret_value()).sign(id, now, body),
        }

    async def _note(self, delivery: Delivery, answer: int | str) -> None:
        subject = f"{type(delivery.subject).__name__.lower()}={delivery.id}"
        facts = f"to={delivery.receiver} try={delivery.tries} answer={answer!r}"
        left = self._settings.webhook_retry_seconds - delivery.age
        if isinstance(answer, int) and 200 <= answer < 300:
            await self._store.end(delivery, "delivered")
            log.info("%s webhook delivered %s", subject, facts)
        elif answer == _GONE or left <= 0:
            await self._store.end(delivery, "abandoned")
            log.warning("%s webhook abandoned %s", subject, facts)
        else:
            pause = min(_FIRST_PAUSE * 2 ** (delivery.tries - 1), _LONGEST_PAUSE) * random.uniform(0.8, 1)
            await self._store.retry(delivery, min(pause, left))
            log.log(logging.WARNING if delivery.tries == 1 else logging.DEBUG, "%s webhook failed %s", subject, facts)
