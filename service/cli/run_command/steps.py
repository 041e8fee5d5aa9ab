"""What `proxflow run` does: read, solve, save, print, and choose the exit code."""

import io
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

import proxflow
from proxflow.errors import ProxflowError, RequestError, ServiceError
from proxflow.result import Result
from service.cli.run_command.files import Target, plan_targets
from service.cli.run_command.inputs import add_inputs
from service.cli.run_command.request_file import apply_setting, read_request_file
from service.cli.run_command.tables import tables
from service.cli.series.reader import Reading

SOLVED, FAILED, BAD_REQUEST, SERVICE_TROUBLE = range(4)
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_UNBOUNDED = 100_000
"""A console's width. At the terminal's own, Rich would cut digits off the numbers in a wide table."""


class Interruption:
    """While it is entered, turns SIGINT and SIGTERM into KeyboardInterrupt and remembers them."""

    signal = 0

    def __enter__(self) -> None:
        self._before = {number: signal.signal(number, self._receive) for number in _SIGNALS}

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def check(self) -> None:
        """Raises again, since the compiler's callbacks swallow an exception that is raised in them."""
        if self.signal:
            raise KeyboardInterrupt

    def _receive(self, number: int, _: FrameType | None) -> None:
        self.signal = number
        raise KeyboardInterrupt


class Sources(NamedTuple):
    """Where the request comes from."""

    file: str
    changes: list[str]
    inputs: list[str]
    reading: Reading

    def read(self, messages: Console) -> dict[str, Any]:
        request = read_request_file(self.file)
        for words in self.changes:
            apply_setting(request, words)
        for remark in add_inputs(request, self.inputs, self.reading):
            _say(messages, "warning (input_gaps):", "yellow", remark)
        return request


def execute(
    sources: Sources, outputs: list[str], summary: Path | None, plots: list[str], url: str | None, quiet: bool
) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    messages, interruption = Console(stderr=True, soft_wrap=True), Interruption()
    try:
        with interruption:
            targets = plan_targets(sources.file, sources.inputs, outputs, summary, plots)
            request = sources.read(messages)
            waiting = "Loading (a first run also compiles)" if url is None else "Waiting for a worker"
            with _progress_bar(messages, waiting, interruption, quiet) as progress:
                result = _solve(request, url, progress)
            return _deliver(result, targets, messages, quiet)
    except ProxflowError as error:
        _print_error(messages, error)
        if isinstance(error, RequestError):
            return BAD_REQUEST
        return SERVICE_TROUBLE if isinstance(error, ServiceError) else FAILED
    except MemoryError:
        _say(messages, "error (memory_limit):", "red", "Out of memory. Use a smaller ensemble.")
        return FAILED
    except KeyboardInterrupt as error:
        _say(messages, "Interrupted.", "yellow", " ".join(getattr(error, "__notes__", [])))
        # An interrupted compiler leaves half-made objects, and freeing them can crash the interpreter.
        os._exit(128 + (interruption.signal or signal.SIGINT))


def _solve(request: dict[str, Any], url: str | None, progress: Callable[[float], None]) -> Result:
    if url is None:
        return proxflow.propagate(request, progress=progress)
    with proxflow.Client(url) as client:
        return client.propagate(request, progress=progress)


@contextmanager
def _progress_bar(
    console: Console, waiting: str, interruption: Interruption, quiet: bool
) -> Iterator[Callable[[float], None]]:
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=quiet or not console.is_terminal) as bar:
        # With no total the bar pulses, as it should while the job is queued or the kernels compile.
        task = bar.add_task(waiting, total=None)

        def report(fraction: float) -> None:
            interruption.check()
            if fraction > 0:
                bar.update(task, description="Solving", total=1, completed=fraction)

        yield report


def _deliver(result: Result, targets: list[Target], messages: Console, quiet: bool) -> int:
    """Files come first, so that a reader who closes the pipe early does not lose them."""
    files = [target for target in targets if target.path is not None]
    saved = [_save(result, target, messages) for target in files]
    piped = next((target for target in targets if target.path is None), None)
    try:
        if piped is not None:
            piped.write(result)
        if not quiet:
            page = Console(stderr=piped is not None, width=_UNBOUNDED)
            for index, part in enumerate(tables(result)):
                page.line(min(index, 1))
                page.print(part)
    finally:
        # Last, where they are seen.
        for warning in result.warnings:
            _say(messages, f"warning ({warning.code}):", "yellow", warning.message)
    return SOLVED if all(saved) else FAILED


def _save(result: Result, target: Target, messages: Console) -> bool:
    try:
        target.write(result)
    except OSError as error:
        _say(messages, "error:", "red", f"Cannot write {target.path}: {error.strerror}.")
        return False
    return True


def _print_error(console: Console, error: ProxflowError) -> None:
    fields = error.errors if isinstance(error, RequestError) else []
    lines = [f"{field.pointer}: {field.detail}" if field.pointer else field.detail for field in fields]
    for line in lines or [" ".join([error.detail, *getattr(error, "__notes__", [])])]:
        _say(console, f"error ({error.code}):", "red", line)


def _say(console: Console, heading: str, colour: str, message: str) -> None:
    console.print(Text.assemble((heading, f"bold {colour}"), f" {message}".rstrip()))
