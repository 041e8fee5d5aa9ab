"""What a rival is: a way to a density that measures its own error, and need not succeed."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from proxflow.common.arrays import Array
from proxflow.densities.method import Density, Simulation
from proxflow.laws.function import DensityFunction
from proxflow.laws.gaussians import Mixture


class Entry(NamedTuple):
    function: DensityFunction
    error: float
    log_density: Callable[[Array], Array]
    """The function's, at n×d points, by whatever means are quickest here."""
    notes: dict[str, Any]
    mixture: Callable[[], Mixture | None] = lambda: None
    """Makes one that may be closer to the function than the holder's is."""
    leeway: float = 0.0
    """How much log likelihood it may lose through the errors of the paths, which a fit to them does not."""


class Rival(Protocol):
    name: str
    """For the diagnostics."""

    def __init__(self, simulation: Simulation) -> None: ...

    def begin(self, output: int) -> None:
        """Starts what idle threads can do towards `entry`, if anything."""

    def entry(self, output: int, holder: Density) -> Entry | None:
        """At the output time with this index, which the paths have reached. The `holder` has a mixture."""
