"""A child process that can be restarted, and that leaves nothing behind."""

import ctypes
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

STEADY_SECONDS = 10
"""A child that ends sooner than this is restarted after a growing pause."""
_LONGEST_PAUSE_SECONDS = 4
_PR_SET_PDEATHSIG = 1
"""From Linux's `prctl.h`."""

log = logging.getLogger(__name__)


@dataclass
class Child:
    """Runs in a session of its own, so that Ctrl-C reaches only the launcher, which stops each in turn."""

    name: str
    command: Sequence[str]
    environment: dict[str, str]
    descriptors: Sequence[int] = ()
    umask: int = -1
    process: subprocess.Popen[bytes] | None = None
    quick_exits: int = 0
    _started_at: float = 0
    _due_at: float = 0

    def keep_running(self) -> bool:
        """Starts the process if it is due. Returns whether it did."""
        if self.process is not None and self.process.poll() is not None:
            self._bury(self.process)
        if self.process is not None or time.monotonic() < self._due_at:
            return False
        self._started_at = time.monotonic()
        self.process = subprocess.Popen(
            self.command,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=sys.stderr,
            pass_fds=self.descriptors,
            umask=self.umask,
            start_new_session=True,
            preexec_fn=end_with_parent(),
        )
        log.info("started %s pid=%d", self.name, self.process.pid)
        return True

    def _bury(self, process: subprocess.Popen[bytes]) -> None:
        log.warning("%s ended with code %d", self.name, process.returncode)
        kill_session(process.pid)
        steady = time.monotonic() - self._started_at > STEADY_SECONDS
        self.quick_exits = 0 if steady else self.quick_exits + 1
        pause = min(0.25 * (2 ** min(self.quick_exits, 8) - 1), _LONGEST_PAUSE_SECONDS)
        self.process = None
        self._due_at = time.monotonic() + pause


def stop_together(children: Sequence[Child], patience: float) -> None:
    """SIGTERM, and SIGKILL for whatever is left after `patience` seconds."""
    processes = {child.name: child.process for child in children if child.process is not None}
    for process in processes.values():
        process.terminate()
    deadline = time.monotonic() + patience
    for name, process in processes.items():
        try:
            process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            log.warning("%s did not stop in time, and is killed", name)
        kill_session(process.pid)
        process.wait()


def kill_session(leader: int) -> None:
    """Kills a child with whatever it started."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
    await_end(leader)


def await_end(pid: int) -> None:
    """Waits until a killed process, which need not be ours to reap, has let go of its files and ports."""
    deadline = time.monotonic() + 5
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        # It shows as a zombie as soon as its first thread has ended, while the others still hold its files.
        while process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
            if time.monotonic() > deadline:
                return
            time.sleep(0.01)


def end_with_parent() -> Callable[[], object] | None:
    """A `preexec_fn` by which Linux sends the child SIGTERM when its parent dies, even by SIGKILL."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
