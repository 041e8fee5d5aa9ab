"""A receiver of webhooks on loopback, for benchmarks and tests."""

import base64
import secrets
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

from standardwebhooks import Webhook

SECRET = "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode()


class Received(NamedTuple):
    path: str
    body: dict[str, Any]
    status: int
    time: float


class Receiver(ThreadingHTTPServer):
    """Keeps each delivery whose signature is right. It answers 204, or what `statuses` has for the path."""

    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.received: list[Received] = []
        self.statuses: dict[str, int] = {}
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def about(self, id: str) -> list[Received]:
        return [one for one in self.received if one.body["id"] == id]

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: Receiver

    def do_POST(self) -> None:
        body = Webhook(SECRET).verify(self.rfile.read(int(self.headers["Content-Length"])), dict(self.headers))
        assert self.headers["webhook-id"] == body["id"]
        status = self.server.statuses.get(self.path, 204)
        self.server.received.append(Received(self.path, body, status, time.monotonic()))
        self.send_response(status)
        self.send_header("Location", f"{self.server.url}/elsewhere")
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        pass
