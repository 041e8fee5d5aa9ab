"""What `proxflow run` does: read, solve, save, print, and choose the exit code."""

import io
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import FrameType
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

import proxflow
from api_schemas.batch import Item
from api_schemas.problem_types import problem
from proxflow.errors import JobCanceledError, ProxflowError, RequestError, ServiceError
from proxflow.requests.patches import merge
from proxflow.result import CsvTable, Result
from service.cli.run_command.files import Run, Target, plan_targets
from service.cli.run_command.sources import Sources
from service.cli.run_command.sweep import Sweep, labels, patch_for
from service.cli.run_command.tables import sweep_tables, tables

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


def execute(
    sources: Sources,
    sweep: Sweep,
    outputs: list[str],
    saved_tables: dict[CsvTable, Path | None],
    plots: list[str],
    url: str | None,
    quiet: bool,
) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    messages = Console(stderr=True, soft_wrap=True)
    interruption = Interruption()
    try:
        with interruption:
            combinations = sweep.combinations()
            paths = {table: path for table, path in saved_tables.items() if path is not None}
            targets = plan_targets(sources.file, sources.series, outputs, paths, plots, len(combinations))
            request = sources.read()
            for code, remark in sources.fill(request):
                _say(messages, f"warning ({code}):", "yellow", remark)
            items = [patch_for(request, combination) for combination in combinations]
            waiting = "Loading (a first run also compiles)" if url is None else "Waiting for a worker"
            with _progress_bar(messages, waiting, interruption, quiet) as progress:
                outcomes = _solve(request, items, sweep, url, progress)
            metadata = [merge(request, item).get("metadata") for item in items or [{}]]
            runs = list(map(_as_run, range(len(outcomes)), outcomes, metadata))
            names = [" ".join(map("=".join, labels(combination).items())) for combination in combinations]
            saved = _deliver(runs, names, targets, messages, quiet)
            codes = [exit_code(outcome) for outcome in outcomes if isinstance(outcome, ProxflowError)]
            return max(codes, default=SOLVED if saved else FAILED)
    except ProxflowError as error:
        _print_error(messages, error, sources)
        return exit_code(error)
    except MemoryError:
        _say(messages, "error (memory_limit):", "red", "Out of memory. Use a smaller ensemble.")
        return FAILED
    except KeyboardInterrupt as error:
        _say(messages, "Interrupted.", "yellow", " ".join(getattr(error, "__notes__", [])))
        # An interrupted compiler leaves half-made objects, and freeing them can crash the interpreter.
        os._exit(128 + (interruption.signal or signal.SIGINT))


def _solve(
    request: dict[str, Any],
    items: list[dict[str, Any]],
    sweep: Sweep,
    url: str | None,
    progress: Callable[[float], None],
) -> list[Result | ProxflowError]:
    with nullcontext(proxflow) if url is None else proxflow.Client(url) as solver:
        if not items:
            return [solver.propagate(request, progress=progress)]
        options: dict[str, Any] = {"common_noise": sweep.common_noise, "return_errors": True, "progress": progress}
        outcomes: list[Result | ProxflowError] = solver.propagate_many(request, items, **options)
        return outcomes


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


def _as_run(index: int, outcome: Result | ProxflowError, metadata: Any) -> Run:
    item = Item(index=index, status="succeeded", **({"metadata": metadata} if metadata else {}))
    if isinstance(outcome, Result):
        return item, outcome
    item.status = "canceled" if isinstance(outcome, JobCanceledError) else "failed"
    item.error = problem(outcome.code, outcome.detail)
    return item, None


def _deliver(runs: list[Run], names: list[str], targets: list[Target], messages: Console, quiet: bool) -> bool:
    """Returns whether every file was saved. `names` has one for each run of a sweep.

    Files come first, so that a reader who closes the pipe early does not lose them.
    """
    saved = [_save(runs, bool(names), target, messages) for target in targets if target.path is not None]
    piped = next((target for target in targets if target.path is None), None)
    try:
        if piped is not None:
            piped.write(runs, bool(names))
        if not quiet:
            page = Console(stderr=piped is not None, width=_UNBOUNDED)
            results = [result for _, result in runs]
            for index, part in enumerate(_tables(names, results)):
                page.line(min(index, 1))
                page.print(part)
    finally:
        # Last, where they are seen.
        for (item, result), name in zip(runs, [f"{name}: " for name in names] or [""], strict=True):
            for warning in result.warnings if result else ():
                _say(messages, f"warning ({warning.code}):", "yellow", name + warning.message)
            if item.error:
                _say(messages, f"error ({item.error.code}):", "red", name + item.error.detail)
    return all(saved)


def _tables(names: list[str], results: list[Result | None]) -> Iterator[Table | Text]:
    if names:
        return sweep_tables(names, results)
    assert results[0] is not None
    return tables(results[0])


def _save(runs: list[Run], swept: bool, target: Target, messages: Console) -> bool:
    try:
        target.write(runs, swept)
    except (OSError, ProxflowError) as error:
        cause = error.detail if isinstance(error, ProxflowError) else f"{error.strerror}."
        _say(messages, "error:", "red", f"Cannot write {target.path}: {cause}")
        return False
    return True


def exit_code(error: ProxflowError) -> int:
    if isinstance(error, RequestError):
        return BAD_REQUEST
    return SERVICE_TROUBLE if isinstance(error, ServiceError) else FAILED


def _print_error(console: Console, error: ProxflowError, sources: Sources) -> None:
    fields = error.errors if isinstance(error, RequestError) else []
    lines = [f"{one.pointer}: {one.detail}{sources.hint(one)}" if one.pointer else one.detail for one in fields]
    for line in lines or [" ".join([error.detail, *getattr(error, "__notes__", [])])]:
        _say(console, f"error ({error.code}):", "red", line)


def _say(console: Console, heading: str, colour: str, message: str) -> None:
    console.print(Text.assemble((heading, f"bold {colour}"), f" {message}".rstrip()))
