"""The files of `proxflow run`. All are checked first, so that a slip does not cost a long run."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast, get_args

from api_schemas.base import suggest
from api_schemas.batch import Item
from api_schemas.queries import PlotFormat, PlotKind
from proxflow.batches.formats import WRITERS
from proxflow.common.files import expanded, write_whole
from proxflow.errors import RequestError
from proxflow.result import CsvTable, Result
from service.api.choices import plot_choices

STANDARD = "-"
EACH = "{item}"
"""In the name of a file, stands for the index of each run of a sweep."""
_FORMATS: dict[str, Callable[[Result], bytes]] = {
    ".json": Result.to_json,
    ".npz": Result.to_npz,
    ".csv": Result.to_csv,
}
_PLOT = re.compile(r"([^\W\d_]+|free_energy)(?::([^@=/\\]*))?(?:@([^=/\\]*))?=(.*)", re.DOTALL)
"""KIND:STATES@TIMES=FILE"""
Run = tuple[Item, Result | None]


@dataclass(frozen=True)
class Target:
    """A file to write, or standard output where `path` is None."""

    path: Path | None
    render: Callable[[Result], bytes]
    batch_format: str | None = None
    """The form in which it can hold all the runs of a sweep."""
    item: int | None = None
    """The one run of a sweep that it is for."""

    def write(self, runs: list[Run], swept: bool) -> None:
        if swept and self.item is None:
            self._write(self._whole_batch(runs))
        elif (result := runs[self.item or 0][1]) is not None:
            self._write([self.render(result)])

    def _whole_batch(self, runs: list[Run]) -> Iterator[bytes]:
        assert self.batch_format is not None
        writer = WRITERS[self.batch_format]()
        for item, result in runs:
            yield from writer.add(item, result.to_npz() if result else None)
        yield from writer.finish()

    def _write(self, pieces: Iterable[bytes]) -> None:
        if self.path is None:
            sys.stdout.buffer.writelines([*pieces, b"\n"])
            sys.stdout.buffer.flush()
            return
        write_whole(self.path, pieces)


def plan_targets(
    file: str, inputs: list[str], outputs: list[str], tables: dict[CsvTable, Path], plots: list[str], runs: int
) -> list[Target]:
    """`runs` is the size of the sweep, or 0 without one."""
    targets = [_output(name) for name in outputs]
    targets += [_table(table, path) for table, path in tables.items()]
    targets += [_plot(words) for words in plots]
    if runs:
        targets = [one for target in targets for one in _for_sweep(target, runs)]
    taken = {} if file == STANDARD else {os.path.realpath(expanded(file)): "is the request itself"}
    taken |= {os.path.realpath(expanded(name)): "holds the inputs" for name in inputs}
    for path in (target.path for target in targets if target.path is not None):
        try:
            obstacle = taken.get(os.path.realpath(path)) or _obstacle(path.resolve())
        except OSError as error:
            obstacle = f"cannot be reached ({error.strerror})"
        if obstacle:
            raise RequestError(f"Cannot write {path}: it {obstacle}.")
        taken[os.path.realpath(path)] = "is named twice"
    return targets


def _for_sweep(target: Target, runs: int) -> list[Target]:
    if target.path is not None and EACH in (name := str(target.path)):
        return [replace(target, path=Path(name.replace(EACH, str(item))), item=item) for item in range(runs)]
    if target.batch_format is None:
        raise RequestError(f"{target.path} can hold only one run of a sweep. Put {EACH} in its name, for a file each.")
    return [target]


def _output(name: str) -> Target:
    if name == STANDARD:
        return Target(None, Result.to_json, "json")
    path = _with_suffix("--output", Path(name), *_FORMATS)
    suffix = path.suffix.lower()
    return Target(path, _FORMATS[suffix], None if suffix == ".csv" else suffix[1:])


def _table(table: CsvTable, path: Path) -> Target:
    path = _with_suffix("--estimates" if table == "fit" else f"--{table}", path, ".csv")
    return Target(path, partial(Result.to_csv, table=table), "csv" if table == "summary" else None)


def _plot(words: str) -> Target:
    kinds = get_args(PlotKind)
    match = _PLOT.fullmatch(words)
    kind, states, times, name = match.groups() if match else ("cloud", None, None, words)
    if kind not in kinds:
        hint = suggest(kind, kinds) or f" The kinds are {', '.join(kinds)}."
        raise RequestError(f"--plot {words}: '{kind}' is not a kind of plot.{hint}")

    path = _with_suffix("--plot", Path(name), *(f".{one}" for one in get_args(PlotFormat)))
    try:
        choices = plot_choices(states, times)
    except RequestError as error:
        raise RequestError(f"--plot {words}: {error.errors[0].detail}") from None

    def render(result: Result) -> bytes:
        from proxflow.plots import picture

        return picture(result, cast(PlotKind, kind), cast(PlotFormat, path.suffix.lower()[1:]), **choices)

    return Target(path, render)


def _with_suffix(flag: str, path: Path, *suffixes: str) -> Path:
    if path.suffix.lower() not in suffixes:
        raise RequestError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}.")
    return expanded(path)


def _obstacle(path: Path) -> str | None:
    if path.exists() and not path.is_file():
        return "is not a regular file"
    if not path.parent.is_dir():
        return "is in a folder that does not exist"
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        return "is not yours to write"
    return None
