"""Stores density functions as a JSON outline, and one row of numbers that its arrays point into."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.charts import Fence, Warp
from proxflow.laws.flow import Flow
from proxflow.laws.formula import Formula
from proxflow.laws.function import PulledBack, Shaped
from proxflow.laws.gaussians import Mixture
from proxflow.laws.series import Series

_KINDS = {
    "shaped": Shaped,
    "pulled_back": PulledBack,
    "mixture": Mixture,
    "warp": Warp,
    "fence": Fence,
    "flow": Flow,
    "series": Series,
    "formula": Formula,
}
"""These names and the classes' fields are part of the stored format."""
_NAMES = {kind: name for name, kind in _KINDS.items()}


def pack(parts: list[Any], mixtures: list[Mixture | None]) -> tuple[list[Any], Array]:
    """What several parts share is stored once, and one of the `mixtures` only by its index."""
    rows = [np.empty(0)]
    size = 0
    known: dict[int, Any] = {id(one): {"output": index} for index, one in enumerate(mixtures) if one is not None}

    def outline(part: Any) -> Any:
        nonlocal size
        if isinstance(part, np.ndarray) and id(part) not in known:
            known[id(part)] = {"first": size, "shape": part.shape, "whole": part.dtype.kind == "i"}
            rows.append(part.ravel())
            size += part.size
        if id(part) in known or not is_dataclass(part):
            return known.get(id(part), part)
        return {"kind": _NAMES[type(part)]} | {one.name: outline(getattr(part, one.name)) for one in fields(part)}

    return list(map(outline, parts)), np.concatenate(rows)


def unpack(outlines: list[Any], numbers: Array, mixtures: list[Mixture | None]) -> list[Any]:
    arrays: dict[str, Array] = {}

    def build(outline: Any) -> Any:
        if not isinstance(outline, dict):
            return outline
        if "kind" in outline:
            return _KINDS[outline["kind"]](**{name: build(part) for name, part in outline.items() if name != "kind"})
        if "output" in outline:
            return mixtures[outline["output"]]
        if (key := repr(outline)) not in arrays:
            array = numbers[outline["first"] :][: int(np.prod(outline["shape"]))].reshape(outline["shape"])
            arrays[key] = array.astype(np.int64) if outline["whole"] else array
        return arrays[key]

    return list(map(build, outlines))
