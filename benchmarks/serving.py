"""Real proxflow processes on loopback, for benchmarks and tests."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from service.launcher.children import await_end
from service.launcher.store_program import find_program

PROXFLOW = (sys.executable, "-P", "-m", "proxflow")
REDIS_PASSWORD = secrets.token_hex(8)
STARTUP_SECONDS = 300
"""Enough for a first start, which compiles the kernels, on a busy machine."""


class Process:
    """A command that can be killed and started again, with its output in a file."""

    def __init__(self, command: Sequence[object], log: Path, env: Mapping[str, object] | None = None) -> None:
        self.command, self.log = [str(word) for word in command], log
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PROXFLOW_")}
        self.env = inherited | {name: str(value) for name, value in (env or {}).items()}
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as output:
            self.popen = subprocess.Popen(
                self.command, env=self.env, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    def family(self) -> list[psutil.Process]:
        """The process and its descendants, if it is running."""
        with suppress(psutil.NoSuchProcess):
            if self.popen.poll() is None:
                head = psutil.Process(self.popen.pid)
                return [head, *head.children(recursive=True)]
        return []

    def kill(self) -> None:
        """SIGKILL for the whole family. All are frozen first, so that none can react to another's end."""
        family = self.family()
        for act in (psutil.Process.suspend, psutil.Process.kill):
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    act(member)
        self.popen.wait()
        for member in family[1:]:
            await_end(member.pid)

    def stop(self) -> int:
        """SIGTERM, and the exit code."""
        self.popen.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.popen.wait(60)
        self.kill()
        return self.popen.returncode

    def await_reply(self, url: str) -> None:
        """Returns once the URL answers 200."""
        deadline = time.monotonic() + STARTUP_SECONDS
        with httpx.Client(trust_env=False, verify=False) as client:
            while self.popen.poll() is None and time.monotonic() < deadline:
                with suppress(httpx.TransportError):
                    if client.get(url).is_success:
                        return
                time.sleep(0.1)
        raise RuntimeError(f"{url} did not come up:\n{self.log.read_text()[-4000:]}")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def start_redis(directory: Path, binary: object = None, *flags: object) -> tuple[Process, str]:
    """A durable server on a loopback port, by default the one that `proxflow serve` would run, and its URL."""
    port = free_port()
    place = ["--bind", "127.0.0.1", "--port", port, "--dir", directory, "--requirepass", REDIS_PASSWORD]
    durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
    server = Process([binary or find_program(directory), *place, *durable, *flags], directory / "redis.log")
    return server, f"redis://:{REDIS_PASSWORD}@127.0.0.1:{port}/2"


@contextmanager
def launched(
    data_dir: Path, workers: int | None = None, env: Mapping[str, object] | None = None
) -> Iterator[tuple[Process, str]]:
    """A ready `proxflow serve`, and its URL. Its log lies beside the data directory."""
    port = free_port()
    flags = ["--port", port, "--data-dir", data_dir, *(["--workers", workers] if workers else [])]
    launcher = Process([*PROXFLOW, "serve", *flags], data_dir.parent / "serve.log", env)
    try:
        launcher.await_reply(f"http://127.0.0.1:{port}/readyz")
        yield launcher, f"http://127.0.0.1:{port}"
    finally:
        launcher.stop()


@contextmanager
def serving(workers: int | None = None, env: Mapping[str, object] | None = None) -> Iterator[str]:
    """The URL of a ready `proxflow serve` with an empty store. `env` holds `PROXFLOW_*` variables."""
    with (
        tempfile.TemporaryDirectory(prefix="proxflow-") as directory,
        launched(Path(directory) / "data", workers, env) as (_, url),
    ):
        yield url
