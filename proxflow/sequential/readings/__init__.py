"""One row of a sensor, as a function of the states. Every filter sees sensors in this form alone."""

from collections.abc import Callable, Sequence

from proxflow.models.sensor import AnyErrors, NamedErrors, Sensor
from proxflow.sequential.readings.base import Prediction, Reading, Series
from proxflow.sequential.readings.gaussian import GaussianReading, gaussian_reader
from proxflow.sequential.readings.others import AnyReading, LawReading, joined

__all__ = ["GaussianReading", "Prediction", "Reading", "Series", "joined", "reader"]


def reader(sensor: Sensor, levels: Sequence[float]) -> Callable[[int], Reading]:
    """What gives the reading in each of a sensor's rows. Its predictions have quantiles at these levels."""
    if isinstance(sensor.errors, AnyErrors | NamedErrors):
        kind, function = (
            AnyReading if isinstance(sensor.errors, AnyErrors) else LawReading,
            sensor.function(sensor.errors.nodes),
        )
        return lambda row: kind(sensor, row, sensor.values[row], levels, function)
    return gaussian_reader(sensor, sensor.errors, levels)
