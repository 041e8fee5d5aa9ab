"""A batch's results as JSON, NPZ and CSV. Each is written item by item, so that none need fit in memory."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from tempfile import SpooledTemporaryFile
from typing import Protocol

import numpy as np
import orjson

from api_schemas.batch import Item
from proxflow.errors import LimitError, ProxflowError
from proxflow.outputs.formats.json import json_pieces
from proxflow.outputs.formats.npz import NpzSource
from proxflow.result import Result

FORMAT_VERSION = 1
MOST_COLUMNS = 16_384
"""Of the CSV, as in a spreadsheet. Items with names of their own could otherwise make it vast."""
_SPOOLED_BYTES = 2**22
_PIECE_BYTES = 2**20
"""A table stays in memory up to the first size, and is sent in pieces of the second."""
_FORMULA = re.compile(r"'|\s*[-+=@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Writer(Protocol):
    """The file is what each `add` gives, followed by what `finish` gives."""

    def add(self, item: Item, npz: NpzSource | None) -> Iterable[bytes]: ...

    def finish(self) -> Iterator[bytes]: ...


def with_result(fields: bytes, result: Result) -> Iterator[bytes]:
    """A JSON object with `result` spliced in as bytes, because pydantic would take far longer over the arrays."""
    yield fields[:-1] + b',"result":'
    yield from json_pieces(result)
    yield b"}"


class JsonWriter:
    """Writes a batch as one JSON object, in which each item has its result."""

    def __init__(self) -> None:
        self._lead = b'{"items":['

    def add(self, item: Item, npz: NpzSource | None) -> Iterator[bytes]:
        lead = self._lead
        self._lead = b","
        fields = item.model_dump_json(exclude_unset=True).encode()
        if npz is None:
            yield lead + fields
        else:
            yield from with_result(lead + fields, Result.from_npz(npz))

    def finish(self) -> Iterator[bytes]:
        yield b"]}" if self._lead == b"," else self._lead + b"]}"


class _Pipe(io.RawIOBase):
    """Holds what was written until it is taken."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, piece: bytes) -> int:  # type: ignore[override]
        self._pieces.append(piece)
        return len(piece)

    def take(self) -> bytes:
        pieces = self._pieces
        self._pieces = []
        return b"".join(pieces)


class NpzWriter:
    """`item.<index>` is an item as JSON, and `result.<index>` its job's own NPZ file. Both are arrays of bytes."""

    def __init__(self) -> None:
        self._pipe = _Pipe()
        self._archive = zipfile.ZipFile(self._pipe, "w")
        with self._archive.open("format_version.npy", "w") as member:
            np.lib.format.write_array(member, np.array(FORMAT_VERSION), version=(1, 0))

    def add(self, item: Item, npz: NpzSource | None) -> Iterator[bytes]:
        yield from self._write(f"item.{item.index}", item.model_dump_json(exclude_unset=True).encode())
        if npz is not None:
            yield from self._write(f"result.{item.index}", npz)

    def finish(self) -> Iterator[bytes]:
        self._archive.close()
        yield self._pipe.take()

    def _write(self, name: str, content: NpzSource) -> Iterator[bytes]:
        file = io.BytesIO(content) if isinstance(content, bytes) else content
        header = {"descr": "|u1", "fortran_order": False, "shape": (file.seek(0, io.SEEK_END),)}
        file.seek(0)
        with self._archive.open(f"{name}.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            while piece := file.read(_PIECE_BYTES):
                member.write(piece)
                yield self._pipe.take()


def read_npz(data: bytes) -> Iterator[tuple[Item, Result | None]]:
    """The items that `NpzWriter` was given."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:

        def content(name: str) -> bytes:
            # The array's header ends with its first newline after the ten bytes that give its length.
            member = archive.read(name)
            return member[member.index(b"\n", 10) + 1 :]

        if (version := int(np.load(archive.open("format_version.npy")))) > FORMAT_VERSION:
            detail = f"These results have format {version}, and this release reads up to {FORMAT_VERSION}."
            raise ProxflowError(f"{detail} Upgrade proxflow.", "unknown_format")
        for name in archive.namelist():
            if name.startswith("item."):
                item = Item.model_validate_json(content(name))
                yield item, None if item.error else Result.from_npz(content(f"result.{item.index}.npy"))


class CsvWriter:
    """Each item's `summary` table, behind its index, status and metadata. An item with no result has one row.

    Items may differ in their columns, so the rows wait in a temporary file until the header is known.
    """

    def __init__(self) -> None:
        self._labels = dict.fromkeys(("item", "status", "error", "warnings"))
        self._figures: dict[str, None] = {}
        self._spool = SpooledTemporaryFile(_SPOOLED_BYTES)  # noqa: SIM115  It has no name, so it goes with this object.

    def add(self, item: Item, npz: NpzSource | None) -> Iterable[bytes]:
        result = None if npz is None else Result.from_npz(npz)
        labels = {"item": str(item.index), "status": item.status, "error": item.error.code if item.error else ""}
        labels["warnings"] = " ".join(warning.code for warning in result.warnings) if result else ""
        labels |= {f"metadata.{name}": _text(value) for name, value in (item.metadata or {}).items()}
        table = result.to_csv("summary").decode("utf-8-sig") if result else "time\n\n"
        names, *rows = csv.reader(io.StringIO(table))
        self._labels |= dict.fromkeys(labels)
        self._figures |= dict.fromkeys(names)
        if (width := len(self._labels) + len(self._figures)) > MOST_COLUMNS:
            detail = f"The table needs at least {width:,} columns, and the limit is {MOST_COLUMNS:,}. Use JSON or NPZ."
            raise LimitError.at(detail, "format")
        self._spool.write(orjson.dumps([labels, names, rows]) + b"\n")
        return ()

    def finish(self) -> Iterator[bytes]:
        columns = [*self._labels, *self._figures]
        # Excel needs the byte-order mark to see UTF-8. It trips some other readers, so ASCII goes without.
        self._spool.seek(0)
        mark = "" if all(line.isascii() for line in self._spool) else "\ufeff"
        yield (mark + ",".join(_quoted(name) if re.search(r'[,"]', name) else name for name in columns) + "\n").encode()
        self._spool.seek(0)
        with self._spool:
            for line in self._spool:
                labels, names, rows = orjson.loads(line)
                cells = (labels | dict(zip(names, row, strict=False)) for row in rows)
                yield "".join(",".join(one.get(name, "") for name in columns) + "\n" for one in cells).encode()


WRITERS: dict[str, type[Writer]] = {"json": JsonWriter, "npz": NpzWriter, "csv": CsvWriter}


def _text(value: str) -> str:
    """A cell of the user's. An apostrophe keeps a spreadsheet from running it as a formula."""
    return _quoted(f"'{value}" if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
