"""Builds the mixture for one choice of lag and cells, once from each half of the paths."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.cells import make_cells, softened
from proxflow.densities.fit.directions import curved_directions
from proxflow.densities.fit.lags import LaggedCloud, Lags
from proxflow.densities.fit.pieces import cut_into_pieces
from proxflow.densities.fit.propagation import GaussianPropagator
from proxflow.densities.fit.sums import Components
from proxflow.densities.fit.validation import Score, Validation
from proxflow.laws.gaussians import Frame, Mixture, blend, cloud_moments
from proxflow.paths.planning.pilot import typical_rates

_THREAD_WORK = 30_000
"""Cutting fewer coordinates than this does not repay a second thread."""
_MOST_STEPS = 2048
_FEWEST_STEPS = 6
_STEP_SHARE = 0.15
"""A step of the Gaussians is at most this share of the equation's fastest time scale."""


class Choice(NamedTuple):
    """The settings of one candidate: how far back its cells are cut, and how many there are."""

    level: int
    cells: int
    wide: bool = False
    """Whether cells are split along every direction, and not only those that seem to need it."""
    soft: bool = False
    """Whether cells are widened to overlap, for want of noise that would do it."""


@dataclass(eq=False)
class Candidate:
    """A pair of mixtures with their held-out score."""

    choice: Choice
    halves: list[Components]
    """They are in the output's frame. There is only one where the cells are pieces of the initial law."""
    score: Score

    @property
    def mixture(self) -> Mixture:
        return blend(np.full(len(self.halves), 1 / len(self.halves)), [half.mixture for half in self.halves])


class Candidates:
    """It builds and keeps those of one output time. `start` is the initial law, if that is small."""

    def __init__(
        self,
        lags: Lags,
        validation: Validation,
        start: Mixture | None,
        propagator: GaussianPropagator,
        most: int,
        run: Run,
    ) -> None:
        self.lags = lags
        self.validation = validation
        self.most_components = most
        self._known = start
        self._propagator = propagator
        self._run = run
        self._rate = typical_rates(lags.paths).total
        self.tried: dict[Choice, Candidate] = {}

    def attempt(self, choice: Choice) -> Candidate:
        if choice not in self.tried:
            law, owners = self._propagated(choice)
            law = law.in_frame(self.lags.frame)
            halves = [self.lags.components(law.select(owners == half)) for half in range(owners.max() + 1)]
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
        is_large = len(self.lags.weights) * len(directions) > _THREAD_WORK
        return self._run.map(partial(self._cells_of, cloud, directions, choice), self.validation.halves, is_large)

    def propagate(self, cells: Mixture, start: float, end: float, fineness: float = 1.0) -> Mixture:
        """Takes steps of order 2 that leave about as little bias as those of the paths, which see a quick force."""
        if start == end:
            return cells
        paths = self.lags.paths
        taken = paths.grid.steps_between(start, end)
        matched = 1.5 * np.sqrt(taken) if paths.stepper.integrator.order == 1 else taken
        steps = np.ceil(
            fineness * min(max((end - start) * self._rate / _STEP_SHARE, matched, _FEWEST_STEPS), _MOST_STEPS)
        )
        return self._propagator.propagate(cells, start, end, (end - start) / steps)

    def _propagated(self, choice: Choice) -> tuple[Mixture, Array]:
        """Returns the components of all halves at the output time, and the half to which each belongs."""
        if self.lags.depths is not None:
            return self._propagated_with_resets(choice, np.minimum(self.lags.depths, choice.level))
        cells = self.cells(choice)
        owners = np.repeat(np.arange(len(cells)), [len(part) for part in cells])
        return self.propagate(blend(np.ones(len(cells)), cells), self.lags[choice.level].time, self.lags.time), owners

    def _propagated_with_resets(self, choice: Choice, joins: Array) -> tuple[Mixture, Array]:
        """A path that was reset within the lag `joins` at the level of the first snapshot after that."""
        lags = self.lags
        parts: list[Mixture] = []
        owners: list[int] = []
        shares = np.sqrt(np.bincount(joins, lags.weights))
        for level in reversed(range(len(shares))):
            count = max(1, round(choice.cells * shares[level] / shares.sum()))
            own = choice._replace(level=level, cells=count, soft=choice.soft or level < choice.level)
            for owner, half in enumerate(self.validation.halves):
                if len(members := half[joins[half] == level]):
                    parts.append(self._cells_of_some(members, own))
                    owners += [owner] * len(parts[-1])
            if parts:
                joined = blend(np.ones(len(parts)), parts)
                parts = [self.propagate(joined, lags[level].time, lags[max(level - 1, 0)].time)]
        return parts[0], np.array(owners)

    def _cells_of(self, cloud: LaggedCloud, directions: Array, choice: Choice, half: Array) -> Mixture:
        cells = self._cut(cloud.white.take(half, axis=1), self.lags.weights[half], directions, choice)
        return cells.mapped(cloud.frame.colour, cloud.frame.mean)

    def _cells_of_some(self, members: Array, choice: Choice) -> Mixture:
        """Cuts them in a frame of their own, and gives the cells their mass."""
        cloud = self.lags[choice.level]
        weights = self.lags.weights[members]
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
