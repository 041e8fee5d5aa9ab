"""Builds the mixture for one choice of lag and cells, once from each half of the paths."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.carry import Carrier
from proxflow.densities.fit.cells import make_cells, softened
from proxflow.densities.fit.directions import curved_directions
from proxflow.densities.fit.lags import LaggedCloud, Lags
from proxflow.densities.fit.pieces import cut_into_pieces
from proxflow.densities.fit.sums import Components
from proxflow.densities.fit.validation import Score, Validation
from proxflow.laws.gaussians import Frame, Mixture, blend, cloud_moments
from proxflow.paths.planning.pilot import typical_rates

_THREAD_WORK = 30_000
"""Of coordinates to be cut into cells."""
_MOST_STEPS = 2048
_FEWEST_STEPS = 6
_STEP_SHARE = 0.15
"""A step of the kernels, as a share of the equation's fastest time scale."""


class Choice(NamedTuple):
    level: int
    cells: int
    wide: bool = False
    """Whether cells are split along every direction, and not only those that seem to need it."""
    soft: bool = False
    """Whether cells are widened to overlap, for want of noise that would do it."""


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
            kernels, owners = self._kernels(choice)
            kernels = kernels.in_frame(self.lags.frame)
            halves = [self.lags.components(kernels.select(owners == half)) for half in range(owners.max() + 1)]
            self.tried[choice] = Candidate(choice, halves, self.validation.score(halves))
        return self.tried[choice]

    def ranked(self) -> list[Candidate]:
        return sorted(self.tried.values(), key=lambda candidate: -candidate.score.value)

    def cells(self, choice: Choice) -> list[Mixture]:
        cloud = self.lags[choice.level]
        if self._known is not None and choice.level == len(self.lags) - 1:
            count = min(4 * choice.cells, self.most_components)
            return [cut_into_pieces(self._known, _directions(cloud, choice) @ cloud.frame.whiten, count)]
        directions = _directions(cloud, choice)
        cut, work = partial(self._cells_of, cloud, directions, choice), len(self.lags.weights) * len(directions)
        return self._run.map(cut, self.validation.halves, work > _THREAD_WORK)

    def carry(self, cells: Mixture, start: float, end: float) -> Mixture:
        """By a rule of order 2, in steps that leave about as little bias as those of the paths."""
        if start == end:
            return cells
        paths = self.lags.paths
        taken = paths.grid.steps_between(start, end)
        matched = 1.5 * np.sqrt(taken) if paths.stepper.integrator.order == 1 else taken
        steps = np.ceil(min(max((end - start) * self._rate / _STEP_SHARE, matched, _FEWEST_STEPS), _MOST_STEPS))
        return self._carrier.carry(cells, start, end, (end - start) / steps)

    def _kernels(self, choice: Choice) -> tuple[Mixture, Array]:
        """Those of all halves, and the half to which each belongs."""
        lags = self.lags
        if lags.depths is None:
            cells = self.cells(choice)
            owners = np.repeat(np.arange(len(cells)), [len(part) for part in cells])
            return self.carry(blend(np.ones(len(cells)), cells), lags[choice.level].time, lags.time), owners
        # A path that was reset within the lag joins at the first snapshot after that.
        joins, parts, sides = np.minimum(lags.depths, choice.level), list[Mixture](), list[int]()
        shares = np.sqrt(np.bincount(joins, lags.weights))
        for level in range(len(shares) - 1, -1, -1):
            count = max(1, round(choice.cells * shares[level] / shares.sum()))
            own = choice._replace(level=level, cells=count, soft=choice.soft or level < choice.level)
            for side, half in enumerate(self.validation.halves):
                if len(members := half[joins[half] == level]):
                    parts.append(self._cells_of_some(members, own))
                    sides += [side] * len(parts[-1])
            parts = (
                [self.carry(blend(np.ones(len(parts)), parts), lags[level].time, lags[max(level - 1, 0)].time)]
                if parts
                else []
            )
        return parts[0], np.array(sides)

    def _cells_of(self, cloud: LaggedCloud, directions: Array, choice: Choice, half: Array) -> Mixture:
        white, weights = cloud.white.take(half, axis=1), self.lags.weights[half]
        return self._cut(white, weights, directions, choice).mapped(cloud.frame.colour, cloud.frame.mean)

    def _cells_of_some(self, members: Array, choice: Choice) -> Mixture:
        """In a frame of their own, and with their own mass."""
        cloud, weights = self.lags[choice.level], self.lags.weights[members]
        white = cloud.white.take(members, axis=1)
        mean, covariance = cloud_moments(white, weights / weights.sum())
        own = Frame.of(mean, covariance) if cloud.frame.rank else Frame(mean, covariance, covariance)
        rows = _directions(cloud, choice) @ own.colour
        cells = self._cut(
            own.inward(white), weights, curved_directions(rows.T @ rows) if own.rank else rows[:0], choice
        )
        cells = cells.mapped(own.colour, own.mean).mapped(cloud.frame.colour, cloud.frame.mean)
        return blend(np.array([weights.sum()]), [cells])

    def _cut(self, white: Array, weights: Array, directions: Array, choice: Choice) -> Mixture:
        cells = make_cells(white, weights, directions, choice.cells)
        return softened(cells, directions, keep_spread=not self.lags.is_confined) if choice.soft else cells


def _directions(cloud: LaggedCloud, choice: Choice) -> Array:
    return np.eye(cloud.frame.rank) if choice.wide else cloud.directions
