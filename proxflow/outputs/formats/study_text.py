"""Recorded values, regions, the entropy and slopes as text, for a terminal or a notebook."""

import math
from collections.abc import Iterator

from api_schemas.result import Recorded
from proxflow.outputs.formats.slopes import slope_rows
from proxflow.outputs.formats.studies import recorded_of, regions_of
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import estimate_cells, number, output_labels

Row = tuple[str, ...]
_MISSING = "n/a"
_REGION_HEADINGS = ("region", "share", "center", "half axes", "angle", "least area")


def study_tables(result: Solution, times: list[int]) -> Iterator[tuple[str, Row, list[Row]]]:
    """The title, the headings and the rows of each that the result has, at the output times with these indices."""
    when = "date" if result.time_axis else "time"
    labels = output_labels(result)
    if recorded := recorded_of(result):
        levels = [percent(level) for level in (() if result.quantile_levels is None else result.quantile_levels)]
        rows = [(name, *_recorded_cells(one), *_quantile_cells(one, len(levels))) for name, one in recorded.items()]
        yield "Recorded", ("recorded", "value", "stderr", "std", *levels), rows
    if regions_of(result):
        yield "Regions", (when, *_REGION_HEADINGS), list(_region_rows(result, times, labels))
    if names := _entropies(result):
        headings = (heading for name in names for heading in (name.replace("_", " "), "stderr"))
        rows = [(labels[k], *(cell for name in names for cell in _entropy_cells(result, name, k))) for k in times]
        yield "Entropy", (when, *headings), rows
    if slopes := [(by, *row[1:]) for by, one in result.sensitivities.items() for row in slope_rows(result, one)]:
        rows = [(labels[k], name, by, *_cells(value[k], error[k])) for k in times for by, name, value, error in slopes]
        yield "Slopes", (when, "of", "by", "slope", "stderr"), rows


def last_study_figures(result: Solution) -> Iterator[tuple[str, str, str, str]]:
    """A name, a value, its standard error and its spread, at the last time."""
    for name, one in recorded_of(result).items():
        yield f"recorded {name}", *_recorded_cells(one)
    for name, region in regions_of(result).items():
        for level, area in zip(region.levels, region.area[-1], strict=True):
            yield f"area {name} {percent(level)}", _rounded(area), "", ""
    for name in _entropies(result):
        yield name.replace("_", " "), *_entropy_cells(result, name, -1), ""
    for by, slopes in result.sensitivities.items():
        for _, name, value, error in slope_rows(result, slopes):
            yield f"slope of {name} by {by}", *_cells(value[-1], error[-1]), ""


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _entropies(result: Solution) -> list[str]:
    return [name for name in ("entropy", "free_energy") if result[name] is not None]


def _entropy_cells(result: Solution, name: str, index: int) -> tuple[str, str]:
    return _cells(result[name][index], result[f"{name}_stderr"][index])


def _cells(value: float, error: float) -> tuple[str, str]:
    return (_MISSING, "") if math.isnan(value) else estimate_cells(value, error)


def _recorded_cells(one: Recorded) -> tuple[str, str, str]:
    return *_cells(one.value, one.stderr), "" if math.isnan(one.std) else number(one.std, one.std / 100)


def _quantile_cells(one: Recorded, count: int) -> list[str]:
    if one.quantiles is None or one.quantile_stderr is None:
        return [""] * count
    return [_cells(*pair)[0] for pair in zip(one.quantiles, one.quantile_stderr, strict=True)]


def _region_rows(result: Solution, times: list[int], labels: list[str]) -> Iterator[Row]:
    for name, region in regions_of(result).items():
        for k in [0] if region.event else times:
            when = f"at {region.event}" if region.event else labels[k]
            if math.isnan(region.angle[k]):
                yield when, name, "", _MISSING, "", "", ""
                continue
            center = ", ".join(number(value, region.axes[k].min() / 100) for value in region.center[k])
            for level, axes, area in zip(region.levels, region.axes[k], region.area[k], strict=True):
                angle = f"{math.degrees(region.angle[k]):z.1f}°"
                yield when, name, percent(level), center, " × ".join(map(_rounded, axes)), angle, _rounded(area)


def _rounded(value: float) -> str:
    return _MISSING if math.isnan(value) else number(value, value / 10)
