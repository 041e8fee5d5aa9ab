"""The records of all sensors as one, for tables: on all of their times, with their quantities side by side."""

from typing import Any, NamedTuple

import numpy as np

from api_schemas.records import present
from api_schemas.result import ObservationRecord
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import quantity_labels, sensor_names

Fields = dict[str, tuple[tuple[str, ...], Array]]
"""The axes and the values of each."""


class Readings(NamedTuple):
    """The readings of all sensors, on one axis of times and one of quantities."""

    times: Array
    labels: list[str]
    fields: Fields


def joined_readings(result: Solution) -> Readings:
    """For a list of sensors, what has no axis of quantities gains one of sensors. NaN is where a sensor has no row."""
    if record := result.observations:
        return Readings(record.times, quantity_labels(record), _fields(record))
    records = result.readings
    fields = Fields()
    times = np.unique(np.concatenate([record.times for record in records]))
    labels = [
        f"{name}.{text}"
        for name, one in zip(sensor_names(result), records, strict=True)
        for text in quantity_labels(one)
    ]
    sizes = {"observation_time": len(times), "sensor": len(records)}
    first = 0
    sizes |= dict.fromkeys(("quantity", "other_quantity"), len(labels))
    for index, record in enumerate(records):
        own = first + np.arange(len(record.labels))
        rows: dict[str, Any] = {"observation_time": times.searchsorted(record.times), "sensor": [index]}
        rows |= dict.fromkeys(("quantity", "other_quantity"), own)
        for name, (axes, values) in _fields(record).items():
            if "quantity" not in axes:
                axes = (*axes, "sensor")
                values = values[:, None]
            lengths = dict(zip(axes, values.shape, strict=True))
            if name not in fields:
                shape = [sizes.get(axis, length) for axis, length in lengths.items()]
                fields[name] = axes, np.full(shape, False if values.dtype == bool else np.nan)
            fields[name][1][np.ix_(*(rows.get(axis, range(length)) for axis, length in lengths.items()))] = values
        first += len(own)
    return Readings(times, labels, fields)


def _fields(record: ObservationRecord) -> Fields:
    """Those with a row for each reading. `rejected` becomes one of them."""
    found = {
        name: (declared.axes, values)
        for name, declared, values in present(record)
        if declared.axes and declared.axes[0] == "observation_time" and not declared.labels_axis
    }
    if record.rejected is not None:
        found["rejected"] = ("observation_time",), np.isin(record.times, record.rejected)
    return found
