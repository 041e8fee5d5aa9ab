"""Who may call: API keys, and the checks that keep web pages from using a service on the user's machine."""

import hashlib
import hmac
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from api_schemas.problem import Problem
from api_schemas.problem_types import problem
from proxflow.errors import ProxflowError
from service.api.problems import problem_response
from service.settings import Settings

ANYONE = "anyone"
"""The owner of every job while there are no keys."""


class Keys:
    """The API keys, held only as digests. A job's owner is part of its key's digest."""

    def __init__(self, settings: Settings) -> None:
        self._digests = [_digest(key.get_secret_value()) for key in settings.api_keys]
        labels = settings.api_key_labels or [f"key{number + 1}" for number in range(len(self._digests))]
        self.labels = {digest[:32]: label for digest, label in zip(self._digests, labels, strict=True)}
        """What logs and metrics call each owner. A digest would let a reader of those test guesses at a key."""
        self.labels = self.labels or {ANYONE: ANYONE}

    def owner(self, token: str | None) -> str:
        if not self._digests:
            return ANYONE
        if token is None:
            raise ProxflowError("Send an API key, as `Authorization: Bearer <key>`.", "unauthorized")
        offered = _digest(token)
        # Digests are of one length and every one is compared, so the time taken says nothing of a key.
        if not sum(hmac.compare_digest(offered, digest) for digest in self._digests):
            raise ProxflowError("The API key is not valid.", "unauthorized")
        return offered[:32]


class SiteGuard:
    """Refuses requests that a foreign page made a browser send, directly or by rebinding its own name."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._settings = settings
        self._hosts = {"localhost", *(_host_name(host) for host in settings.allowed_hosts)}
        self._origins = set(allowed_origins(settings))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self.refusal(Headers(scope=scope)) if scope["type"] == "http" else None
        await (self._app if refusal is None else problem_response(refusal))(scope, receive, send)

    def refusal(self, headers: Headers) -> Problem | None:
        host = headers.get("host", "localhost").lower()
        origin = headers.get("origin", "").lower()
        if not self._settings.api_keys and not self._is_ours(_host_name(host)):
            return problem(
                "forbidden_host",
                "With no API keys, the service answers only to its own names. "
                "Set PROXFLOW_API_KEYS, or add this name to PROXFLOW_ALLOWED_HOSTS.",
            )
        if origin and origin not in (f"http://{host}", f"https://{host}") and origin not in self._origins:
            return problem(
                "forbidden_origin",
                "Pages of other sites may not call this service unless PROXFLOW_ALLOWED_ORIGINS lists them.",
            )
        return None

    def _is_ours(self, name: str) -> bool:
        address = _address(name)
        if address is None:
            return bool(name) and name in self._hosts
        # A page cannot rebind a bare address, so an open service may be called by any of its own.
        return address.is_loopback or self._settings.allow_unauthenticated or name in self._hosts


def allowed_origins(settings: Settings) -> list[str]:
    """As browsers spell them."""
    return [origin.lower().rstrip("/") for origin in settings.allowed_origins]


def _digest(key: str) -> str:
    return hashlib.sha256(b"proxflow key:" + key.encode()).hexdigest()


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _address(name: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(name)
    except ValueError:
        return None
