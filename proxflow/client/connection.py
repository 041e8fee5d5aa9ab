"""Kept-alive connections to a service, with retries. Every call made through them is safe to repeat."""

import math
import random
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

import httpx

from proxflow.client.network import route_options
from proxflow.client.transports import Transport
from proxflow.client.wire import BUSY_STATUSES, check_subject
from proxflow.errors import RequestError, UnauthorizedError, UnreachableError

_CONNECT_SECONDS = 5.0
_REPLY_SECONDS = 60.0
_CHECKING_SECONDS = 300.0
"""A busy service can take this long over a batch. Sending it again would only have it checked twice at once."""
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0
_STRANGER_SECONDS = 1.0
"""How long to retry an address that has never answered. It is more likely mistyped than restarting."""
_GRACE_SECONDS = 5.0
"""How far past its deadline a call waits for a reply, so that even a deadline of now gets an answer."""
_TWO_LOGINS = (
    "The call was refused. The user and password in the URL take the one Authorization header, so the API key was "
    "not sent. Leave them out, or give the gateway its login by another header, in `headers`."
)

Headers = Mapping[str, str] | Callable[[], Mapping[str, str]]


class Connection:
    """Sends calls to one service with its key, and tries again after a failure that may pass."""

    def __init__(
        self, url: str, api_key: str | None, retry_seconds: float, headers: Headers, transport: type[Transport]
    ) -> None:
        address = _read_url(url)
        self._headers = headers
        self._has_two_logins = bool(address.userinfo and _authorization(api_key))
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self._retry_seconds = retry_seconds
        self._has_answered = False
        self._jitter = random.SystemRandom()  # Any other may be seeded, or the same in every child of a fork.
        self.transport = transport(
            base_url=address,
            headers={"Content-Type": "application/json"} | _authorization(api_key),
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=32, keepalive_expiry=60),
            **route_options(address),
        )

    async def send(
        self, method: str, path: str, *, deadline: float = math.inf, hold: float = 0, **parts: Any
    ) -> httpx.Response:
        """The first reply that does not ask for another try, or the last one that came in time.

        No retry begins after `deadline`, on the monotonic clock. `hold` is how long the service may wait for
        the job before it answers, rounded down to the whole seconds of RFC 7240. The reply's
        `extensions["retried"]` says whether a try went before it.
        """
        parts["headers"] = _read_headers(self._headers) | parts.get("headers", {})
        if hold >= 1:
            parts["headers"]["Prefer"] = f"wait={int(hold)}"
        pause = _FIRST_PAUSE
        failing_since = None
        while True:
            outcome = await self._try(method, path, deadline, hold, parts)
            if isinstance(outcome, httpx.Response) and outcome.status_code not in BUSY_STATUSES:
                if outcome.status_code == 401 and self._has_two_logins:
                    raise UnauthorizedError(_TWO_LOGINS)
                check_subject(outcome)
                outcome.extensions["retried"] = failing_since is not None
                return outcome
            failing_since = failing_since or time.monotonic()
            delay = _retry_after(outcome) + pause * self._jitter.uniform(0.5, 1)
            if time.monotonic() + delay > min(deadline, failing_since + self._patience(outcome)):
                return self._give_up(outcome)
            await self.transport.sleep(delay)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _try(
        self, method: str, path: str, deadline: float, hold: float, parts: dict[str, Any]
    ) -> httpx.Response | httpx.RequestError:
        usual = _CHECKING_SECONDS if path == "/v1/batches" else hold + _REPLY_SECONDS
        until = max(deadline, now := time.monotonic()) + _GRACE_SECONDS
        timeout = httpx.Timeout(min(usual, until - now), connect=_CONNECT_SECONDS)
        try:
            reply = await self.transport.request(method, path, until, timeout=timeout, **parts)
        except httpx.RequestError as error:
            return error
        self._has_answered = True
        return reply

    def _patience(self, outcome: httpx.Response | httpx.RequestError) -> float:
        if isinstance(outcome, httpx.ConnectError | httpx.ConnectTimeout) and not self._has_answered:
            return min(self._retry_seconds, _STRANGER_SECONDS)
        return self._retry_seconds

    def _give_up(self, outcome: httpx.Response | httpx.RequestError) -> httpx.Response:
        if isinstance(outcome, httpx.Response):
            return outcome
        cause = str(outcome).rstrip(".") or type(outcome).__name__
        raise UnreachableError(
            f"No reply from {self.url} ({cause}). Check the URL, and that `proxflow serve` is running."
        ) from outcome


def _read_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        address = httpx.URL(url.strip())
        plain = not address.query and not address.fragment and (address.port or 0) < 2**16
        if address.scheme in ("http", "https") and address.host and plain:
            return address
    raise RequestError("The URL of the service must look like http://127.0.0.1:8000, with its http:// or https://.")


def _authorization(api_key: str | None) -> dict[str, str]:
    key = (api_key or "").strip()
    if not all("!" <= letter <= "~" for letter in key):
        raise RequestError("An API key is printable ASCII with no spaces.")
    return {"Authorization": f"Bearer {key}"} if key else {}


def _read_headers(headers: Headers) -> dict[str, str]:
    """One that cannot be sent would look like a broken connection, and be tried for a minute."""
    given = dict(headers() if callable(headers) else headers)
    for name, text in given.items():
        if not (isinstance(text, str) and re.fullmatch(r"[\w-]+:([!-~]+( +[!-~]+)*)?", f"{name}:{text}", re.ASCII)):
            raise RequestError(
                f"The header {name!r} needs a plain name, and printable ASCII with no space at its ends."
            )
    return given


def _retry_after(outcome: httpx.Response | httpx.RequestError) -> float:
    """The seconds that a reply asks for. The service sends a number, and a gateway may send a date."""
    text = outcome.headers.get("retry-after", "") if isinstance(outcome, httpx.Response) else ""
    if text.isdecimal():
        return float(text)
    with suppress(ValueError):
        return max(parsedate_to_datetime(text).timestamp() - time.time(), 0)
    return 0
