"""The NPZ form of a result, which is also how the service stores one. It needs no pickle.

Arrays go under their JSON names, with dots in nested names. `metadata` is one UTF-8 JSON document with the
outlines of the density functions. It repeats the states, settings, timings, diagnostics and warnings with their
types, and the reader takes them from there.
"""

import io
import zipfile
from collections.abc import Iterator
from functools import cache
from itertools import count, takewhile
from typing import Any, BinaryIO

import numpy as np
import orjson
from pydantic import TypeAdapter

from api_schemas.records import Record, declarations, present
from proxflow.common.arrays import Array
from proxflow.errors import ProxflowError
from proxflow.laws.confined import Confined
from proxflow.laws.gaussians import Mixture
from proxflow.laws.region import Region
from proxflow.outputs.formats.archive import Archive, write_archive
from proxflow.outputs.formats.functions import pack, unpack
from proxflow.outputs.formats.json import dump, nested
from proxflow.outputs.solution import Solution

NpzSource = bytes | BinaryIO

FORMAT_VERSION = 3
"""A result has the lowest version whose readers take it rightly."""
_FIRST_OBSERVATIONS = (
    *("times", "log_likelihood", "effective_ensemble", "values", "labels", "predicted", "predicted_covariance"),
)
"""A reader of version 2 fails on any other array under `observations.`, so the others go under `sensor.`."""
_METADATA = ("states", "settings", "timings", "diagnostics", "warnings")
_PACKED = ("functions", "chained")
"""A reader that does not know these takes the mixture, whose error is `diagnostics.mixture_error`."""
_REGION_PARTS = ("bounds", "sides", "partners")
_MIXTURE_PARTS = ("weights", "means", "covariances")


def write_npz(result: Solution) -> bytes:
    fields = nested(result, stored=True)
    metadata = {name: fields[name] for name in _METADATA}
    metadata |= {"expectations": [], "events": []} | dict(_names(result, ""))
    metadata |= {"first_law": result.first_law} if result.first_law else {}
    for name in _PACKED:
        if parts := getattr(result, name):
            metadata[name], fields[f"{name}.numbers"] = pack(parts, result.mixtures)
    if result.walls:
        fields["region"] = _join_regions([result.region_at(index) for index in range(len(result.times))])
    if result.sections:
        fields["section"] = _join_sections(result.sections, len(result.density_columns))
    if result.sensors:
        fields["sensors"] = {str(index): one for index, one in enumerate(fields["sensors"])}
    fields["warnings"] = {
        part: np.array([warning[part] for warning in result.warnings], dtype=str) for part in ("code", "message")
    }
    fields |= {
        "format_version": _version(result),
        "metadata": np.frombuffer(dump(metadata), np.uint8),
        "mixture": _join_mixtures(result.mixtures),
    }
    return write_archive({_stored_name(name): array for name, array in _flatten(fields)})


def _names(record: Record, prefix: str) -> Iterator[tuple[str, list[str]]]:
    """Those in each map of records, in their order."""
    for name, declared, records in present(record):
        if declared.by_name:
            yield prefix + name, list(records)
            for key, one in records.items():
                yield from _names(one, f"{prefix}{name}.{key}.")


def _version(result: Solution) -> int:
    """Version 1 knows of no walls or stopped paths, and version 2 of no list of sensors and no `then`."""
    if result.sensors or result.after_then:
        return 3
    return 2 if result.walls or (result.survival is not None and result.survival.min() < 1) else 1


def _stored_name(name: str) -> str:
    record, _, field = name.partition(".")
    return f"sensor.{field}" if record == "observations" and field and field not in _FIRST_OBSERVATIONS else name


def read_npz(data: NpzSource) -> Solution:
    with _opened(data) as members:
        file = Archive(members)
        if "format_version" not in file:
            raise ValueError("This NPZ file is not a result. Only what `to_npz` or `save` wrote opens.")
        version = int(file["format_version"])
        if version > FORMAT_VERSION:
            raise ProxflowError(
                f"This result has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade proxflow.",
                "unknown_format",
            )
        metadata = orjson.loads(file["metadata"].tobytes())
        mixtures = _split_mixtures(file)
        parts: dict[str, Any] = {
            name: unpack(metadata[name], file[f"{name}.numbers"], mixtures) for name in _PACKED if name in metadata
        }
        parts |= _read_fields(Solution, file, "", metadata)
        parts |= {"first_law": metadata.get("first_law"), "sections": _read_sections(file)}
        return Solution(mixtures=mixtures, walls=[*_read_regions(file)] or None, **parts)


def _opened(data: NpzSource) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(data) if isinstance(data, bytes) else data)
    except zipfile.BadZipFile:
        raise ValueError("This is not an NPZ file, or it is cut short. Only a result saved as .npz opens.") from None


def _read_fields(kind: Any, file: Archive, prefix: str, metadata: dict[str, Any]) -> dict[str, Any]:
    """Those of a record's declared fields that the file has. Arrays that a later release added are passed over."""
    fields: dict[str, Any] = {}
    for name, declared in declarations(kind).items():
        key = _stored_name(prefix + name)
        if key in _METADATA:
            fields[name] = _adapter(declared.kind).validate_python(metadata[key]) if key != "states" else metadata[key]
        elif declared.by_name:
            fields[name] = {
                one: declared.kind(**_read_fields(declared.kind, file, f"{key}.{one}.", metadata))
                for one in metadata.get(key, ())
            }
        elif declared.listed:
            each = (_read_fields(declared.kind, file, f"{key}.{index}.", metadata) for index in count())
            fields[name] = [declared.kind(**parts) for parts in takewhile(bool, each)] or None
        elif declared.keyed:
            parts = {one: _unwrapped(file[f"{key}.{one}"]) for one in fields.get("names", ())}
            fields |= {name: parts} if parts else {}
        elif declared.is_record:
            if parts := _read_fields(declared.kind, file, f"{key}.", metadata):
                fields[name] = declared.kind(**parts)
        elif key in file:
            fields[name] = file[key].tolist() if name == "names" else _unwrapped(file[key])
    return fields


def _unwrapped(array: Array) -> Any:
    return array if array.ndim else array.item()


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _join_regions(regions: list[Region]) -> dict[str, Any]:
    cuts = {str(k): one.cuts for k, one in enumerate(regions) if one.cuts is not None}
    return {part: np.array([getattr(one, part) for one in regions]) for part in _REGION_PARTS} | {"cuts": cuts}


def _read_regions(file: Archive, prefix: str = "") -> list[Region]:
    if f"{prefix}region.bounds" not in file:
        return []
    rows = zip(*(file[f"{prefix}region.{part}"] for part in _REGION_PARTS), strict=True)
    return [Region(row[0], row[1], row[2], file.get(f"{prefix}region.cuts.{k}")) for k, row in enumerate(rows)]


def _join_sections(sections: list[Confined | None], size: int) -> dict[str, Any]:
    """A reader that does not know them finds a result with no density function."""
    return {
        "mixture": _join_mixtures([one.mixture if one else None for one in sections]),
        "region": _join_regions([one.region if one else Region.open(size) for one in sections]),
        "mass": [one.mass if one else 0.0 for one in sections],
    }


def _read_sections(file: Archive) -> list[Confined | None] | None:
    if "section.mass" not in file:
        return None
    rows = zip(_split_mixtures(file, "section."), _read_regions(file, "section."), file["section.mass"], strict=True)
    return [Confined(mixture, region, float(mass)) if mixture else None for mixture, region, mass in rows]


def _flatten(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, _without_nulls(np.asarray(value))


def _without_nulls(array: Array) -> Array:
    """Null becomes NaN among numbers, and an empty string among strings."""
    if array.dtype != object:
        return array
    if any(isinstance(entry, str) for entry in array.flat):
        return np.array([entry or "" for entry in array.flat])
    return array.astype(float)


def _join_mixtures(mixtures: list[Mixture | None]) -> dict[str, Array]:
    """All times' components end to end, and how many belong to each time."""
    fitted = [mixture for mixture in mixtures if mixture is not None]
    parts = {part: np.concatenate([getattr(one, part) for one in fitted]) for part in _MIXTURE_PARTS if fitted}
    return parts | {"sizes": np.array([0 if mixture is None else len(mixture) for mixture in mixtures])}


def _split_mixtures(file: Archive, prefix: str = "") -> list[Mixture | None]:
    sizes = file[f"{prefix}mixture.sizes"]
    parts = [file[f"{prefix}mixture.{part}"] for part in _MIXTURE_PARTS if sizes.any()]
    return [
        Mixture(*(part[end - size : end] for part in parts)) if size else None
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
