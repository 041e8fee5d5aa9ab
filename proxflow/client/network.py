"""What the environment says about the way to a service: its proxy, and the authorities to trust."""

import os
import ssl
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from urllib.request import getproxies, proxy_bypass

import httpx

from proxflow.errors import RequestError


def route_options(address: httpx.URL) -> dict[str, Any]:
    """For httpx. Left to itself it sets up every proxy that is named, and fails on one that it would never use."""
    # Plain HTTP needs no certificates, and loading them takes longer than a call.
    return {"trust_env": False, "proxy": _proxy(address), "verify": address.scheme == "https" and _authorities()}


def _proxy(address: httpx.URL) -> httpx.Proxy | None:
    proxies = getproxies()
    kind = address.scheme if proxies.get(address.scheme) else "all"
    if not (url := proxies.get(kind)) or _is_exempt(address, proxies.get("no", "")):
        return None
    remedy = f"or add {address.host} to NO_PROXY."
    try:
        proxy = httpx.Proxy(url if "://" in url else f"http://{url}")
        httpx.HTTPTransport(proxy=proxy, verify=False)
    except ImportError:
        detail = f'{kind.upper()}_PROXY names a SOCKS proxy. Run pip install "httpx[socks]", {remedy}'
        raise RequestError(detail) from None
    except (ValueError, httpx.InvalidURL):  # The message may quote a password.
        raise RequestError(
            f"{kind.upper()}_PROXY must be an http://, https:// or socks5:// URL. Mend it, {remedy}"
        ) from None
    return proxy


def _is_exempt(address: httpx.URL, exemptions: str) -> bool:
    """A proxy could not reach this machine's loopback."""
    with suppress(ValueError):
        if ip_address(address.host).is_loopback:
            return True
    listed = {entry.strip().lower() for entry in exemptions.split(",")} | {"localhost"}
    place = address.netloc.decode()
    spellings = {"*", address.host, f"{address.scheme}://{address.host}", f"{address.scheme}://{place}"}
    return bool(listed & spellings or proxy_bypass(place))


def _authorities() -> ssl.SSLContext:
    try:
        return httpx.create_ssl_context()
    except OSError as error:
        name = "SSL_CERT_FILE" if os.environ.get("SSL_CERT_FILE") else "SSL_CERT_DIR"
        raise RequestError(f"{name} gives no certificates to trust: {error.strerror}. Mend it, or unset it.") from None
