"""The `samples` method: paths and their statistics, with no density."""

from proxflow.densities.method import PATH_COPIES, Account, Density, Simulation
from proxflow.requests.scenario import Scenario


class SamplesMethod:
    """The `Method` that only moves the paths."""

    def __init__(self, scenario: Scenario) -> None:
        self.system = scenario.system
        self.copies = PATH_COPIES

    def follow(self, simulation: Simulation) -> "_Follower":
        return _Follower(simulation)


class _Follower:
    """It has nothing to say at any time."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def move(self, stop: int) -> None:
        self._simulation.move(stop)

    def density(self, output: int) -> Density:
        return Density()

    def account(self) -> Account:
        return Account()
