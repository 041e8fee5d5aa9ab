"""One row of a sensor, as a function of the states. Every filter sees sensors in this form alone."""

from collections.abc import Callable, Sequence

from proxflow.models.sensor import LogLikelihoodErrors, NamedErrors, Sensor
from proxflow.sequential.readings.base import Prediction, Reading, Series
from proxflow.sequential.readings.gaussian import GaussianReading, gaussian_reader
from proxflow.sequential.readings.others import LawReading, LogLikelihoodReading, joined

__all__ = ["GaussianReading", "Prediction", "Reading", "Series", "joined", "reader"]


def reader(sensor: Sensor, levels: Sequence[float]) -> Callable[[int], Reading]:
    """Returns a function from a sensor's row to its reading, whose predictions have quantiles at these levels."""
    if isinstance(sensor.errors, LogLikelihoodErrors | NamedErrors):
        kind = LogLikelihoodReading if isinstance(sensor.errors, LogLikelihoodErrors) else LawReading
        function = sensor.function(sensor.errors.nodes)
        return lambda row: kind(sensor, row, sensor.values[row], levels, function)
    return gaussian_reader(sensor, sensor.errors, levels)
