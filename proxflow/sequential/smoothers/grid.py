"""The forward-backward smoother on a grid (Kitagawa, 1987), with whole paths drawn backwards along its chains.

p(xₖ | all) = p(xₖ | y₁…ₖ) Σ p(xₖ₊₁ | xₖ) p(xₖ₊₁ | all)/p(xₖ₊₁ | y₁…ₖ), summed over xₖ₊₁
"""

from typing import Any

from proxflow.sequential.filters.base import Moments
from proxflow.sequential.filters.grid import GridFilter
from proxflow.sequential.grids.counts import Counts
from proxflow.sequential.grids.line import GridLaw
from proxflow.sequential.grids.traces import CountTrace, DiffusionTrace
from proxflow.sequential.smoothers.base import Mark, Smoothed, Smoother
from proxflow.sequential.timeline import Stop


class GridSmoother(Smoother):
    """Smooths the grid filter. A reading leaves the smoothed law as it is, so only the intervals are kept."""

    filter: GridFilter

    def __init__(self, filter: GridFilter) -> None:
        super().__init__(filter)
        self._kept: list[Any] = []
        """Marks, and what the equation has recorded of each interval."""

    def start(self) -> GridLaw:
        return super().start()._replace(tallies=None)

    def keep(self, belief: GridLaw, mark: Mark) -> GridLaw:
        self._kept.append(mark)
        return belief

    def predict(self, belief: GridLaw, stop: Stop) -> tuple[GridLaw, list[Moments]]:
        after, _ = self.filter.predict(belief, stop)
        self._kept += self.filter.equation.latest if stop.time > belief.time else []
        return after, []

    def is_over(self, belief: GridLaw, stop: Stop) -> bool:
        return False

    def look_back(self, belief: GridLaw) -> Smoothed:
        filter = self.filter
        equation = self.filter.equation
        law = belief
        trace = (CountTrace if isinstance(equation, Counts) else DiffusionTrace)(self.scenario, law, filter.generator)
        history = list[Moments]()
        outputs = []
        for kept in reversed(self._kept):
            self.setup.run.report()
            if isinstance(kept, Mark):
                history += [(kept.time, *filter.moments(law))] * kept.in_history
                if kept.output is not None:
                    outputs.append((kept.output, law))
                    trace.keep(law)
                continue
            with filter.holding(law.time):
                law, instants, moments, passage = equation.backward(kept, law)
                history += filter.history(instants, moments)[::-1]
                trace.go_back(passage)
        drawn = ((filter.line.points(values), counts, firsts) for values, counts, firsts in trace.draws())
        beliefs = [(index, law._replace(drawn=draw)) for (index, law), draw in zip(outputs, drawn, strict=True)]
        return Smoothed(history, beliefs[1:], beliefs[0][1])
