"""The data directory: one launcher at a time, and a clean start after a crash."""

import fcntl
import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from service.launcher.children import kill_session
from service.settings import StartupError

_ROSTER = "children.json"

log = logging.getLogger(__name__)


@contextmanager
def occupy(directory: Path) -> Iterator[None]:
    """Holds the directory's lock, which the system drops however this process ends."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (directory / "lock").open("a")
    except OSError as error:
        raise StartupError(f"Cannot use {directory} for data: {error.strerror}. Give another --data-dir.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StartupError(
                f"{directory} is in use by another `proxflow serve`. Stop it, or give another --data-dir."
            ) from None
        _end_leftovers(directory)
        yield
        (directory / _ROSTER).unlink(missing_ok=True)


def note_children(directory: Path, pids: Iterable[int]) -> None:
    """Lets the next launcher end them if this one is killed. The start time guards against a reused id."""
    roster = []
    for pid in pids:
        with suppress(psutil.Error):
            roster.append((pid, psutil.Process(pid).create_time()))
    with suppress(OSError):  # A full disk must not stop the launcher.
        draft = directory / f"{_ROSTER}.new"
        draft.write_text(json.dumps(roster))
        draft.replace(directory / _ROSTER)


def _end_leftovers(directory: Path) -> None:
    """Two servers must never append to the same file."""
    try:
        roster = json.loads((directory / _ROSTER).read_text())
    except (OSError, ValueError):
        return
    for pid, started in roster:
        with suppress(psutil.Error):
            if abs(psutil.Process(pid).create_time() - started) < 1:
                log.warning("ending process %d, which an earlier launcher left behind", pid)
                kill_session(pid)
