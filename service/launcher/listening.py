"""The socket that the API listens on."""

import socket
from ipaddress import ip_address

from service.settings import Settings, StartupError


def listen(settings: Settings) -> socket.socket:
    """Binds the host and port, unless that would open a service with no keys to the network."""
    try:
        found = socket.getaddrinfo(settings.host.strip("[]"), settings.port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not (ip_address(address[0]).is_loopback or settings.api_keys or settings.allow_unauthenticated):
            raise StartupError(
                f"Listening on {settings.host} with no API keys would let anyone on the network run jobs. "
                "Set PROXFLOW_API_KEYS, or PROXFLOW_ALLOW_UNAUTHENTICATED=true if that is what you want."
            )
        return socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        raise StartupError(
            f"Cannot listen on {settings.host} port {settings.port}: {error}. Give another --host or --port."
        ) from None


def url_of(listener: socket.socket) -> str:
    """Where a client on this machine reaches the socket."""
    host, port = listener.getsockname()[:2]
    if ip_address(host).is_unspecified:
        host = "::1" if ":" in host else "127.0.0.1"
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
