"""Requests and helpers that the tests of the user's side share."""

import shutil
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import takewhile
from pathlib import Path

import httpx
import pytest

from tests.service.support import PATIENCE_SECONDS, TINY

ROOT = Path(__file__).parents[2]
STATES = ["θ", "time", "weight", "NA"]
EXPECTATIONS = ["=1+1", "$a$", "<b>", '[red]$\\frac{, "x"']
WALLED = {
    "model": {
        "type": "sde",
        "states": ["x", "a"],
        "drift": [0, 3],
        "diffusion": [1, 0.3],
        "boundaries": {"x": {"type": "absorbing", "upper": 1}, "a": {"type": "periodic", "lower": 0, "upper": 2}},
        "events": {"kick": {"rate": 1, "then": {"x": "x - 0.1"}}, "never": {"when": "x < -99"}},
    },
    "initial": {"mean": [0, 1], "covariance": 0},
    "times": [0.5, 1],
    "ensemble": 2000,
    "particles": 50,
    "seed": 1,
}
STUDY = {
    "model": {
        "type": "gradient",
        "states": ["x", "y"],
        "potential": "(x^2 + y^2)/2",
        "beta": 1,
        "events": {
            "out": {"when": "x > 1", "record": {"side": "y"}},
            "never": {"when": "x > 99", "record": {"q": "y"}},
        },
    },
    "initial": {"mean": [0, 0], "covariance": 0},
    "times": [0, 1],
    "ensemble": 1000,
    "quantiles": [0.1, 0.9],
    "entropy": True,
    "regions": {
        "now": {"of": ["x", "2*y"], "levels": [0.9, 0.5]},
        "none": {"of": ["x", "y"], "levels": 0.5, "event": "never"},
    },
    "seed": 1,
}
"""It starts with no density and no area, and one of its events never fires."""
AWKWARD = TINY | {
    "model": {"type": "sde", "states": STATES, "drift": [0, 0, 0, 0], "diffusion": 1},
    "initial": {"mean": [1, 2, 3, 4], "covariance": 0.25},
    "quantiles": [0.9, 0.1, 0.5],
    "expectations": {name: f"θ > {index}" for index, name in enumerate(EXPECTATIONS)},
}
"""Names that a spreadsheet, pandas, Matplotlib, Rich or a browser would like to interpret."""
POINT = {
    "model": {"type": "sde", "states": ["E"], "drift": ["-E/5"], "diffusion": 0},
    "initial": {"mean": 1, "covariance": 0},
    "times": [0, 10],
    "ensemble": 20,
    "seed": 1,
}
"""No spread and no density, so it has a warning."""
FAR = TINY | {
    "model": {"type": "sde", "states": ["x"], "drift": [0], "diffusion": 0.001},
    "initial": {"mean": 42_000_000.5, "covariance": 0},
}
MISTYPED = TINY | {"model": TINY["model"] | {"drift": ["-x", "2y"]}}

_PASSED_ON = ("Proxflow-Subject",)


class Gateway(BaseHTTPRequestHandler):
    """Passes calls on to a real service, but for the faults that are next in line on its server.

    A fault is None, "drop" or "cut" to lose all or half of the reply, or a status and headers to send.
    """

    protocol_version = "HTTP/1.1"

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.calls.append((self.command, self.path, self.client_address[1]))
        fault = self.server.faults.pop(0) if self.server.faults else None
        if isinstance(fault, tuple):
            return self.answer(*fault, b"<html>A gateway's page</html>")
        reply = self.server.upstream.request(
            self.command, self.server.rewrite(self.path), content=body, headers=dict(self.headers)
        )
        self.close_connection = fault is not None
        if fault != "drop":
            self.answer(
                reply.status_code,
                {name: reply.headers[name] for name in _PASSED_ON if name in reply.headers},
                reply.content,
                cut=fault == "cut",
            )

    def answer(self, status, headers, body, cut=False):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)

    def log_message(self, *_):
        pass

    do_GET = do_POST = do_DELETE = relay


@contextmanager
def gateway(url, tls=None):
    upstream = httpx.Client(base_url=url, timeout=PATIENCE_SECONDS, trust_env=False, verify=False)
    with upstream, ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as server:
        server.upstream, server.faults, server.calls = upstream, [], []
        server.url, server.rewrite = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}", str
        server.socket = tls.wrap_socket(server.socket, server_side=True) if tls else server.socket
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def need(*programs):
    for program in programs:
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not on PATH")


def newest(client):
    return next(client.list(), None)


def jobs_after(client, earlier):
    """The jobs that were made since `newest` gave `earlier`."""
    return list(takewhile(lambda job: earlier is None or job.created_at > earlier.created_at, client.list()))
