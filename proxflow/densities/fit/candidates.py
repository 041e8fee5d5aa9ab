"""Builds the mixture for one choice of lag and cells, once from each half of the paths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.carry import Carrier
from proxflow.densities.fit.cells import make_cells
from proxflow.densities.fit.lags import LaggedCloud, Lags
from proxflow.densities.fit.pieces import cut_into_pieces
from proxflow.densities.fit.sums import Components
from proxflow.densities.fit.validation import Score, Validation
from proxflow.laws.gaussians import Mixture, blend
from proxflow.paths.planning.pilot import typical_rates

_MOST_STEPS = 2048
_FEWEST_STEPS = 6
_STEP_SHARE = 0.15
"""A step of the kernels, as a share of the equation's fastest time scale."""


class Choice(NamedTuple):
    level: int
    cells: int
    wide: bool = False
    """Whether cells are split along every direction, and not only those that seem to need it."""


@dataclass(eq=False)
class Candidate:
    choice: Choice
    halves: list[Components]
    """In the output's frame. There is one only where the cells come from the initial law and not from paths."""
    score: Score

    @property
    def mixture(self) -> Mixture:
        return blend(np.full(len(self.halves), 1 / len(self.halves)), [half.mixture for half in self.halves])


class Candidates:
    """Those that have been tried at one output time. `start` is the initial law, if it is small enough to carry."""

    def __init__(
        self, lags: Lags, validation: Validation, start: Mixture | None, carrier: Carrier, most: int, run: Run
    ) -> None:
        self.lags, self.validation, self.most_components = lags, validation, most
        self._known, self._carrier, self._run = start, carrier, run
        self._rate = typical_rates(lags.paths).total
        self.tried: dict[Choice, Candidate] = {}

    def attempt(self, choice: Choice) -> Candidate:
        if choice not in self.tried:
            cloud = self.lags[choice.level]
            cells = self.cells(choice)
            carried = self.carry(blend(np.ones(len(cells)), cells), cloud.time, self.lags.time)
            parts = [slice(len(cells[0])), slice(len(cells[0]), None)][: len(cells)]
            halves = [Components(carried.select(part).in_frame(self.lags.frame)) for part in parts]
            self.tried[choice] = Candidate(choice, halves, self.validation.score(halves))
        return self.tried[choice]

    def ranked(self) -> list[Candidate]:
        return sorted(self.tried.values(), key=lambda candidate: -candidate.score.value)

    def cells(self, choice: Choice) -> list[Mixture]:
        cloud = self.lags[choice.level]
        directions = np.eye(cloud.frame.rank) if choice.wide else cloud.directions
        if self._known is not None and choice.level == len(self.lags) - 1:
            count = min(4 * choice.cells, self.most_components)
            return [cut_into_pieces(self._known, directions @ cloud.frame.whiten, count)]
        return self._run.map(lambda half: self._cells_of(cloud, half, directions, choice), self.validation.halves)

    def carry(self, cells: Mixture, start: float, end: float) -> Mixture:
        """By a rule of order 2, in steps that leave about as little bias as those of the paths."""
        if start == end:
            return cells
        paths = self.lags.paths
        taken = paths.grid.steps_between(start, end)
        matched = 1.5 * np.sqrt(taken) if paths.stepper.integrator.order == 1 else taken
        steps = np.ceil(np.clip(max((end - start) * self._rate / _STEP_SHARE, matched), _FEWEST_STEPS, _MOST_STEPS))
        return self._carrier.carry(cells, start, end, (end - start) / steps)

    def _cells_of(self, cloud: LaggedCloud, half: Array, directions: Array, choice: Choice) -> Mixture:
        white, weights = cloud.white.take(half, axis=1), self.lags.paths.weights[half]
        cells = make_cells(white, weights, directions, choice.cells)
        return cells.mapped(cloud.frame.colour, cloud.frame.mean)
