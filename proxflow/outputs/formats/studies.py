"""Recorded values and regions, as columns of the summary. What is read at an event stands in the last row."""

from collections.abc import Iterator

import numpy as np

from api_schemas.records import present
from api_schemas.result import Recorded, RegionRecord
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution


def recorded_of(result: Solution) -> dict[str, Recorded]:
    """By the event's name and its own, with a dot between."""
    return {f"{name}.{key}": one for name, event in result.events.items() for key, one in event.recorded.items()}


def regions_of(result: Solution) -> dict[str, RegionRecord]:
    return result.regions if isinstance(result.regions, dict) else {}


def study_columns(result: Solution, levels: list[float]) -> Iterator[tuple[str, Array]]:
    for name, values in (*_recorded(result, levels), *_regions(result)):
        yield name, np.r_[np.full(len(result.times) - np.size(values), np.nan), values]


def _recorded(result: Solution, levels: list[float]) -> Iterator[tuple[str, Array]]:
    for name, record in recorded_of(result).items():
        for _, declared, values in present(record):
            if declared.axes == ():
                yield f"{declared.column}.{name}", values
            elif declared.axes == ("level",):
                yield from ((f"{declared.column}.{name}.{level!r}", values[k]) for k, level in enumerate(levels))


def _regions(result: Solution) -> Iterator[tuple[str, Array]]:
    for name, region in regions_of(result).items():
        yield from ((f"region_center.{name}.{axis}", region.center[:, axis]) for axis in (0, 1))
        yield f"region_angle.{name}", region.angle
        for k, level in enumerate(region.levels.tolist()):
            yield f"region_major.{name}.{level!r}", region.axes[:, k, 0]
            yield f"region_minor.{name}.{level!r}", region.axes[:, k, 1]
            yield f"region_area.{name}.{level!r}", region.area[:, k]
