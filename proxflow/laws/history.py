"""How a law's moments change with time."""

from dataclasses import dataclass

from proxflow.common.arrays import Array
from proxflow.common.fields import Fields


@dataclass(eq=False)
class History(Fields):
    """Moments at up to 200 instants."""

    times: Array
    mean: Array
    covariance: Array
