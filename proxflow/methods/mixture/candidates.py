"""Builds the mixture for one choice of lag and cells, once from each half of the paths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxflow.arrays import Array
from proxflow.gaussians import Mixture, blend
from proxflow.initial import Start
from proxflow.methods.mixture.carry import Carrier
from proxflow.methods.mixture.cells import make_cells
from proxflow.methods.mixture.judges import Judges, Verdict
from proxflow.methods.mixture.layers import Layer, Layers
from proxflow.methods.mixture.pieces import cut_into_pieces
from proxflow.methods.mixture.sums import Kernels
from proxflow.paths.pilot import fastest_rate
from proxflow.run import Run

_MOST_STEPS = 2048
_STEP_SHARE = 0.15
"""A step of the kernels, as a share of the equation's fastest time scale."""


class Choice(NamedTuple):
    level: int
    cells: int
    soft: bool = False
    """Whether the cells are refined by expectation-maximisation."""
    wide: bool = False
    """Whether cells are split along every direction, and not only those that seem to need it."""


@dataclass(eq=False)
class Candidate:
    choice: Choice
    halves: list[Kernels]
    """In the output's frame. There is one only where the cells come from the initial law and not from paths."""
    verdict: Verdict

    @property
    def mixture(self) -> Mixture:
        return blend(np.full(len(self.halves), 1 / len(self.halves)), [half.mixture for half in self.halves])


class Candidates:
    """Those that have been tried at one output time."""

    def __init__(self, layers: Layers, judges: Judges, start: Start, carrier: Carrier, most: int, run: Run) -> None:
        self.layers, self.judges, self.most_components = layers, judges, most
        self._known, self._carrier, self._run = start.components(most), carrier, run
        self._rate = fastest_rate(layers.paths)
        self.tried: dict[Choice, Candidate] = {}

    def attempt(self, choice: Choice) -> Candidate:
        if choice not in self.tried:
            layer = self.layers[choice.level]
            cells = self.cells(choice)
            carried = self.carry(blend(np.ones(len(cells)), cells), layer.time, self.layers.time)
            parts = [slice(len(cells[0])), slice(len(cells[0]), None)][: len(cells)]
            halves = [Kernels(carried.select(part).in_frame(self.layers.frame)) for part in parts]
            self.tried[choice] = Candidate(choice, halves, self.judges.judge(halves))
        return self.tried[choice]

    def ranked(self) -> list[Candidate]:
        return sorted(self.tried.values(), key=lambda candidate: -candidate.verdict.score)

    def cells(self, choice: Choice) -> list[Mixture]:
        layer = self.layers[choice.level]
        directions = np.eye(layer.frame.rank) if choice.wide else layer.directions
        if self._known is not None and choice.level == len(self.layers) - 1:
            count = min(4 * choice.cells, self.most_components)
            return [cut_into_pieces(self._known, directions @ layer.frame.whiten, count)]
        return self._run.map(lambda half: self._cells_of(layer, half, directions, choice), self.judges.halves)

    def carry(self, cells: Mixture, start: float, end: float) -> Mixture:
        """By a rule of order 2, in steps that leave about as little bias as those of the paths."""
        if start == end:
            return cells
        paths = self.layers.paths
        taken = paths.grid.steps_between(start, end)
        matched = 1.5 * np.sqrt(taken) if paths.stepper.integrator.order == 1 else taken
        steps = np.ceil(np.clip(max((end - start) * self._rate / _STEP_SHARE, matched), 6, _MOST_STEPS))
        return self._carrier.carry(cells, start, end, (end - start) / steps)

    def _cells_of(self, layer: Layer, half: Array, directions: Array, choice: Choice) -> Mixture:
        white, weights = layer.white.take(half, axis=1), self.layers.paths.weights[half]
        cells = make_cells(white, weights, directions, choice.cells, choice.soft)
        return cells.mapped(layer.frame.colour, layer.frame.mean)
