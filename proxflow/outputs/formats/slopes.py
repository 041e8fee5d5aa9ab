"""A result's `sensitivities`, as columns of the summary and as labelled arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from api_schemas.result import Sensitivity
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution

_Row = tuple[str, str, Array, Array]
"""The kind of quantity and its name, with its slope and the standard error at each time."""


def slope_rows(result: Solution, sensitivity: Sensitivity) -> Iterator[_Row]:
    for state, name in enumerate(result.states):
        yield "state", name, sensitivity.mean[:, state], sensitivity.mean_stderr[:, state]
    for kind, slopes in (("expectation", sensitivity.expectations), ("event", sensitivity.events)):
        yield from ((kind, name, one.value, one.stderr) for name, one in slopes.items())


def slope_columns(result: Solution) -> Iterator[tuple[str, Array]]:
    for parameter, sensitivity in result.sensitivities.items():
        for kind, name, value, stderr in slope_rows(result, sensitivity):
            yield f"slope.{parameter}.{kind}.{name}", value
            yield f"slope_stderr.{parameter}.{kind}.{name}", stderr


def slope_variables(result: Solution, labels: dict[str, Any]) -> dict[str, tuple[tuple[str, ...], Any]]:
    """Along the axis `by`, which holds the parameters."""
    rows = [list(slope_rows(result, one)) for one in result.sensitivities.values()]
    found = dict[str, Any]()
    for kind in dict.fromkeys(row[0] for row in rows[0]) if rows else ():
        labels["by"] = list(result.sensitivities)
        values, errors = np.transpose([[row[2:] for row in each if row[0] == kind] for each in rows], (2, 3, 1, 0))
        found |= {
            f"{kind}_slope": (("time", kind, "by"), values),
            f"{kind}_slope_stderr": (("time", kind, "by"), errors),
        }
    return found
