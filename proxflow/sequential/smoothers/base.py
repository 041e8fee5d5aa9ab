"""What a smoother is: a filter that keeps what it needs on the way forward, and then looks back."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.densities.method import Account
from proxflow.outputs.report import Output
from proxflow.paths.ensemble import Ensemble
from proxflow.sequential.filters.base import Filter, Innovation, Moments, Records
from proxflow.sequential.readings import Reading
from proxflow.sequential.timeline import Change, Stop


class Mark(NamedTuple):
    """A time at which the smoothed law is wanted."""

    time: float
    output: int | None = None
    in_history: bool = True


class Smoothed(NamedTuple):
    """What the backward pass found. Each list is from the latest time to the earliest."""

    history: list[Moments]
    beliefs: list[tuple[int, Any]]
    """For the outputs before the present, with their indices. Row i of their points is one path."""
    belief: Any
    """At the present, where those paths end."""
    warnings: Sequence[Notice] = ()


class Smoother(Filter):
    """Wraps a filter for the forward pass. It leaves every step to it, and so does not change the likelihood."""

    def __init__(self, filter: Any) -> None:
        super().__init__(filter.scenario, filter.setup)
        self.filter = filter

    @abstractmethod
    def keep(self, belief: Any, mark: Mark) -> Any:
        """Stores what the backward pass will need of this time, and returns the belief to go on with."""

    @abstractmethod
    def is_over(self, belief: Any, stop: Stop) -> bool:
        """After the last reading: whether the filter can take whole paths on to this stop by itself."""

    @abstractmethod
    def look_back(self, belief: Any) -> Smoothed:
        """The backward pass, from the belief after the last reading."""

    def start(self) -> Any:
        return self.keep(self.filter.start(), Mark(self.scenario.request.start_time))

    def run(self, belief: Any, stops: list[Stop]) -> tuple[Any, Records]:
        records = Records([], [])
        for stop in stops:
            belief, (innovations, history, _) = super().run(belief, [stop])
            records.innovations.extend(innovations)
            records.history.extend(history)
            belief = self.passed(belief, stop)
        return belief, records

    def passed(self, belief: Any, stop: Stop) -> Any:
        in_history = stop.in_history and stop.time > self.scenario.request.start_time
        return self.keep(belief, Mark(stop.time, stop.output, in_history)) if stop.is_wanted else belief

    def predict(self, belief: Any, stop: Stop) -> tuple[Any, list[Moments]]:
        return self.filter.predict(belief, stop._replace(output=None, instants=stop.instants[:0]))

    def update(self, belief: Any, reading: Reading) -> tuple[Any, Innovation]:
        return self.filter.update(belief, reading)

    def change(self, belief: Any, change: Change) -> Any:
        return self.filter.change(belief, change)

    def moments(self, belief: Any) -> tuple[Array, Array]:
        return self.filter.moments(belief)

    def output(self, belief: Any, index: int) -> Output:
        return self.filter.output(belief, index)

    def account(self, belief: Any) -> Account:
        return self.filter.account(belief)

    def launch(self) -> Ensemble:
        return self.filter.launch()
