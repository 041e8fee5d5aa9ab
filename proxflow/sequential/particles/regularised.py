"""Gaussians fitted to a cloud, within which its paths move, as in Musso, Oudjane and Le Gland's regularised filter.

Paths are fitted and moved only among those with the same labels, counts and events, and never across a level, a
wall or a `Fence`. So what has happened to a path stays true of it.
"""

import numpy as np

from proxflow.common.arrays import Array, column_codes
from proxflow.densities.fit.cells import make_cells
from proxflow.densities.fit.directions import with_departures
from proxflow.laws.gaussians import Frame, Mixture, whitener
from proxflow.laws.merging import roughly_merged
from proxflow.paths.particles import Particles
from proxflow.paths.stepper import Stepper
from proxflow.paths.tally import Tally
from proxflow.requests.scenario import Scenario
from proxflow.sequential.particles.fences import Fence, fences
from proxflow.sequential.particles.tempering import Draws

_MOST_STRATA = 64
_PATHS_PER_STATE = 10
"""Effective ones, under which a stratum stays as it is."""
_CELLS, _MOST_GAUSSIANS, _SWEEPS = 256, 24, 60
_KEPT = 0.8
"""The correlation of a path's scores before and after its jitter."""


class Regulariser:
    """What every fit in one job shares."""

    def __init__(self, scenario: Scenario, stepper: Stepper, moved: list[int]) -> None:
        system, rules = scenario.system, scenario.system.rules
        self.stepper, self.region, self.moved = stepper, system.region, np.array(moved, np.int64)
        gaps = [*(level.gap for level in rules.levels), *(wall.gap(system.states) for wall in rules.mirrors)]
        gaps += [edge.plane.distance(system.states) for edge in scenario.edges]
        for state, ends in rules.supports.items():
            gaps += [system.states[state] - end for end in ends if np.isfinite(end)]
        self._sides = system.program([system.graph.apply("sign", gap) for gap in gaps]) if gaps else None

    def sides(self, state: Array, time: float) -> Array:
        """Of every level, wall and edge, for each path."""
        points = state[: self.stepper.system.dimension]
        return self._sides(points, np.array([time, time])) if self._sides else points[:0]

    def strata(self, particles: Particles) -> list[Array]:
        """The largest groups of moving paths that have the same past, as far as the paths record it."""
        tally, size = Tally(self.stepper, particles.state), self.stepper.system.dimension
        labels = np.delete(particles.state[:size], self.moved, axis=0)
        codes = column_codes(np.vstack([labels, tally.counts, self.sides(particles.state, particles.time) == 0]))
        sizes = np.bincount(codes, tally.moving)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_STRATA]
        return [np.flatnonzero((codes == code) & tally.moving) for code in largest if sizes[code]]


class Regularised:
    """A draw's slot is the path from which it was moved. The paths have equal weights, and are `worth` so many."""

    def __init__(
        self, regulariser: Regulariser, particles: Particles, worth: float, generator: np.random.Generator
    ) -> None:
        self._regulariser, self._particles, count = regulariser, particles, len(particles.weights)
        self._state, rows = particles.state.copy(), regulariser.moved
        size = regulariser.stepper.system.dimension
        self._state[:size] = regulariser.region.about(self._state[:size], particles.weights).wrapped(self._state[:size])
        self._sides = regulariser.sides(particles.state, particles.time)
        self.groups, self._roots = np.zeros(count, np.int64), [np.zeros((len(rows), len(rows)))]
        self._scores, self._fences = np.zeros((len(rows), count)), dict[int, Fence]()
        fewest = _PATHS_PER_STATE * (len(rows) + 1)
        strata = [members for members in regulariser.strata(particles) if worth * len(members) / count >= fewest]
        for members in strata:
            self._fit(members, worth * len(members) / count, generator)
        if self.components and regulariser.stepper.system.rules.levels:
            for members, fence in zip(strata, fences(self._state[rows], strata, worth), strict=True):
                self._fences |= dict.fromkeys(np.unique(self.groups[members]).tolist(), fence)

    @property
    def components(self) -> int:
        return len(self._roots) - 1

    def jittered(self, generator: np.random.Generator) -> Draws:
        """The paths after one step that leaves each Gaussian's law as it is."""
        slots, noise = np.arange(len(self.groups)), generator.standard_normal(self._scores.shape)
        scores = _KEPT * self._scores + np.sqrt(1 - _KEPT**2) * noise
        return Draws(np.where(self.place(Draws(scores, slots))[1] == 0, scores, self._scores), slots)

    def place(self, draws: Draws) -> tuple[Array, Array]:
        """The paths, and the log of whether each may be there."""
        regulariser, groups = self._regulariser, self.groups[draws.slots]
        state, steps = self._state.take(draws.slots, axis=1), draws.scores - self._scores.take(draws.slots, axis=1)
        inside = np.ones(len(groups), bool)
        for group, root in enumerate(self._roots[1:], 1):
            members = np.flatnonzero(groups == group)
            block = np.ix_(regulariser.moved, members)
            state[block] += root @ steps.take(members, axis=1)
            if fence := self._fences.get(group):
                inside[members] = fence.holds(state[block])
        size = regulariser.stepper.system.dimension
        state[:size] = regulariser.region.wrapped(state[:size])
        same = regulariser.sides(state, self._particles.time) == self._sides.take(draws.slots, axis=1)
        return state, np.where(inside & same.all(axis=0), 0.0, -np.inf)

    def _fit(self, members: Array, effective: float, generator: np.random.Generator) -> None:
        points, weights = self._state[np.ix_(self._regulariser.moved, members)], np.full(len(members), 1 / len(members))
        frame = Frame.of_cloud(points, weights)
        if not frame.rank:
            return
        white = frame.inward(points)
        law = _mixture(white, weights, effective)
        whiten, log_scales = whitener(law.covariances)
        scores = whiten @ (white - law.means[:, :, None])
        # Gumbel's numbers draw each path's Gaussian by its share of the density there.
        logs = (np.log(law.weights) + log_scales)[:, None] - np.einsum("krn,krn->kn", scores, scores) / 2
        chosen = np.argmax(logs + generator.gumbel(size=logs.shape), axis=0) if len(law) > 1 else 0 * members
        self.groups[members] = len(self._roots) + chosen
        self._scores[: frame.rank, members] = scores[chosen, :, np.arange(len(members))].T
        roots = frame.colour @ np.linalg.inv(whiten)
        self._roots += list(np.pad(roots, [(0, 0), (0, 0), (0, len(points) - frame.rank)]))


def _mixture(white: Array, weights: Array, effective: float) -> Mixture:
    """It has the cloud's mean and covariance, and is one Gaussian along the directions in which the cloud is one."""
    # Copies would make chance departures look sure, so only as many paths are tested as the cloud is worth.
    tested, rank = slice(int(effective)), len(white)
    directions = with_departures(np.empty((0, rank)), white[:, tested], weights[tested])
    cells = int(np.clip(effective / (_PATHS_PER_STATE * (len(directions) + 1)), 2, _CELLS))
    law = make_cells(white, weights, directions, cells)
    law = Mixture(law.weights, law.means, law.covariances + 1e-9 * np.eye(rank))
    most = int(np.clip(effective**0.25 * len(directions), 2, _MOST_GAUSSIANS))
    return roughly_merged(law, most, firmness=1.0, sweeps=_SWEEPS) if len(law) > most else law
