"""Starting the children, restarting any that ends, and stopping them in order."""

import http.client
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from service.launcher.children import Child, stop_together
from service.launcher.data_dir import note_children, occupy
from service.launcher.embedded import private_socket, server_command
from service.launcher.listening import listen, url_of
from service.settings import Settings, StartupError
from worker.stop_flag import StopFlag

TICK_SECONDS = 0.1
STOP_SECONDS = 15
"""Longer than a worker gives a stuck job before it hands the job back regardless."""
FAILED_STARTS = 4
"""Quick exits of one child, before the service was ever ready, after which the launcher gives up."""

log = logging.getLogger(__name__)


def supervise(settings: Settings) -> None:
    """Runs the service until SIGINT, SIGTERM or SIGHUP."""
    stop = StopFlag()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, stop.on_signal)

    with ExitStack() as stack:
        environment = dict(os.environ)
        children = []
        directory = settings.data_dir.expanduser().resolve() if settings.redis_url is None else None
        if directory is not None:
            stack.enter_context(occupy(directory))
            path = stack.enter_context(private_socket(directory))
            command = server_command(directory, path, settings)
            children.append(Child("store", command, dict(os.environ), umask=0o077))
            stack.callback(stop_together, children[:], patience=STOP_SECONDS)
            environment["PROXFLOW_REDIS_URL"] = f"unix://{path}"
        # The launcher owns the socket, so connections wait rather than fail while the API restarts.
        listener = stack.enter_context(listen(settings))
        roles = _roles(listener, environment)
        # Callbacks run in reverse, so the store outlives the worker that hands its jobs back.
        stack.callback(stop_together, roles, patience=STOP_SECONDS)
        _keep_running(children + roles, listener, directory, lambda: stop.raised)
        log.info("stopping")


def _roles(listener: socket.socket, environment: dict[str, str]) -> list[Child]:
    # -P keeps the modules of the current directory from hiding those that we need.
    program = [sys.executable, "-P", "-m", "proxflow"]
    return [
        Child("api", [*program, "api", "--fd", str(listener.fileno())], environment, [listener.fileno()]),
        Child("worker", [*program, "worker"], environment),
    ]


def _keep_running(
    children: list[Child], listener: socket.socket, directory: Path | None, stopped: Callable[[], bool]
) -> None:
    ready = False
    while not stopped():
        for child in children:
            if (is_new := child.keep_running()) and directory is not None:
                note_children(directory, [one.process.pid for one in children if one.process])
            if not ready and child.quick_exits >= FAILED_STARTS:
                raise StartupError(f"The {child.name} process cannot start. Its log, above, says why.")
            # The others wait until the store has lived through a tick, or their logs would bury why it cannot.
            if not ready and child.name == "store" and (is_new or not child.process):
                break
        if not ready and _is_ready(listener):
            ready = True
            print(f"proxflow is ready at {url_of(listener)}", flush=True)
        time.sleep(TICK_SECONDS)


def _is_ready(listener: socket.socket) -> bool:
    with closing(http.client.HTTPConnection(url_of(listener).removeprefix("http://"), timeout=0.5)) as link:
        try:
            link.request("GET", "/readyz")
            return link.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False
