"""The NPZ form of a result, which is also how the service stores one. It needs no pickle.

Arrays go under their JSON names, with dots in nested names. `metadata` is one UTF-8 JSON document with the
outlines of the density functions. It repeats the states, settings, timings, diagnostics and warnings with their
types, and the reader takes them from there.
"""

import io
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import orjson

from api_schemas.result import Notice, Settings, Timings
from proxflow.common.arrays import Array
from proxflow.errors import ProxflowError
from proxflow.laws.gaussians import Mixture
from proxflow.laws.history import History
from proxflow.laws.region import Region
from proxflow.outputs.formats.archive import Archive, write_archive
from proxflow.outputs.formats.functions import pack, unpack
from proxflow.outputs.formats.json import dump, public_fields
from proxflow.outputs.solution import EVENT_FIGURES, Curve, Estimate, EventRecord, ObservationRecord, Solution

NpzSource = bytes | BinaryIO

FORMAT_VERSION = 2
"""Only a result with walls or stopped paths has it, since a reader of version 1 would take its density wrongly."""
_METADATA = ("states", "settings", "timings", "diagnostics", "warnings")
_ARRAYS = (
    *("times", "points", "weights", "log_density", "density_error", "mean", "mean_stderr", "covariance"),
    *("marginal_knots", "quantile_levels", "quantiles", "quantile_stderr", "survival", "stopped"),
)
_PACKED = ("functions", "chained")
"""A reader that does not know these takes the mixture, whose error is `diagnostics.mixture_error`."""
_EVENT_PARTS = (*EVENT_FIGURES, "first_time")
_REGION_PARTS = ("bounds", "sides", "partners")
_MIXTURE_PARTS = ("weights", "means", "covariances")


def write_npz(result: Solution) -> bytes:
    fields = public_fields(result)
    metadata = {name: fields[name] for name in _METADATA} | {"expectations": list(result.expectations)}
    metadata |= {"first_law": result.first_law} if result.first_law else {}
    for name in _PACKED:
        if parts := getattr(result, name):
            metadata[name], fields[f"{name}.numbers"] = pack(parts, result.mixtures)
    for name, event in result.events.items():
        metadata.setdefault("events", []).append(name)
        fields["events"][name] |= {"due": event.due, "stops": event.stops}
    if result.observations:
        fields["observations"] |= {"values": result.observations.values, "labels": result.observations.labels}
    if result.regions:
        regions = [result.region_at(index) for index in range(len(result.times))]
        fields["region"] = {part: np.array([getattr(one, part) for one in regions]) for part in _REGION_PARTS}
        fields["region"]["cuts"] = {str(k): one.cuts for k, one in enumerate(regions) if one.cuts is not None}
    confined = result.regions or (result.survival is not None and result.survival.min() < 1)
    fields["warnings"] = {
        part: np.array([warning[part] for warning in result.warnings], dtype=str) for part in ("code", "message")
    }
    fields |= {
        "format_version": FORMAT_VERSION if confined else 1,
        "metadata": np.frombuffer(dump(metadata), np.uint8),
        "marginal_knots": result.marginal_knots,
        "mixture": _join_mixtures(result.mixtures),
    }
    return write_archive(dict(_flatten(fields)))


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
        parts |= {name: file[name] for name in _ARRAYS if name in file}
        return Solution(
            states=metadata["states"],
            history=History(*(file[f"history.{part}"] for part in ("times", "mean", "covariance"))),
            settings=Settings(**metadata["settings"]),
            timings=Timings(**metadata["timings"]),
            diagnostics=metadata["diagnostics"],
            warnings=[Notice(**warning) for warning in metadata["warnings"]],
            mixtures=mixtures,
            expectations={
                name: Estimate(file[f"expectations.{name}.value"], file[f"expectations.{name}.stderr"])
                for name in metadata["expectations"]
            },
            events={name: _read_event(file, f"events.{name}.") for name in metadata.get("events", ())},
            first_law=metadata.get("first_law"),
            regions=_read_regions(file),
            **parts,
            **_read_observations(file),
        )


def _opened(data: NpzSource) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(data) if isinstance(data, bytes) else data)
    except zipfile.BadZipFile:
        raise ValueError("This is not an NPZ file, or it is cut short. Only a result saved as .npz opens.") from None


def _read_event(file: Archive, prefix: str) -> EventRecord:
    curve = Curve(file[prefix + "curve.times"], file[prefix + "curve.probability"])
    return EventRecord(
        **{part: file[prefix + part] for part in _EVENT_PARTS},
        curve=curve,
        due=file[prefix + "due"],
        stops=bool(file[prefix + "stops"]),
    )


def _read_observations(file: Archive) -> dict[str, Any]:
    parts = {name.split(".")[1]: file[name] for name in file if name.startswith("observations.")}
    totals = {name: float(file[name]) for name in ("log_likelihood", "log_likelihood_stderr") if parts}
    return {**totals, "observations": ObservationRecord(**parts) if parts else None}


def _read_regions(file: Archive) -> list[Region | None] | None:
    if "region.bounds" not in file:
        return None
    bounds, sides, partners = (file[f"region.{part}"] for part in _REGION_PARTS)
    return [Region(bounds[k], sides[k], partners[k], file.get(f"region.cuts.{k}")) for k in range(len(bounds))]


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


def _split_mixtures(file: Archive) -> list[Mixture | None]:
    sizes = file["mixture.sizes"]
    parts = [file[f"mixture.{part}"] for part in _MIXTURE_PARTS if sizes.any()]
    return [
        Mixture(*(part[end - size : end] for part in parts)) if size else None
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
