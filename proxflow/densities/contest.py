"""The name under which the filters reach `with_fewer_components`."""

from typing import NamedTuple

from proxflow.densities.method import Density, Simulation
from proxflow.densities.reduction import with_fewer_components


class Contest(NamedTuple):
    """It binds that function to a simulation."""

    simulation: Simulation

    def with_fewer_components(self, density: Density) -> Density:
        return with_fewer_components(density, self.simulation)
