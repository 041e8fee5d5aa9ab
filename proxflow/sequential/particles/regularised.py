"""The regularised particle filter (Musso, Oudjane and Le Gland, 2001): paths move within Gaussians fitted to the cloud.

A path's scores z in its Gaussian take a step that leaves that Gaussian's law as it is:

    z ← ρ z + √(1 − ρ²) ξ,    ξ ~ N(0, I)

Paths are fitted and moved only within a stratum, which has the same labels, counts and events. None crosses a level or
a wall, or leaves its stratum's `Support`. So what has happened to a path stays true of it.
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
from proxflow.sequential.particles.support import Support, stratum_supports
from proxflow.sequential.particles.tempering import Draws

_MOST_STRATA = 64
_PATHS_PER_STATE = 10
"""A stratum with fewer effective paths for each state stays as it is."""
_CELLS = 256
_MOST_GAUSSIANS = 24
_SWEEPS = 60
_CORRELATION = 0.8
"""The ρ of that step."""


class Regulariser:
    """Sorts a job's paths into strata, and knows the surfaces that they must not cross."""

    def __init__(self, scenario: Scenario, stepper: Stepper, moved: list[int]) -> None:
        system = scenario.system
        rules = scenario.system.rules
        self.stepper = stepper
        self.region = system.region
        self.moved = np.array(moved, np.int64)
        gaps = [*(level.gap for level in rules.levels), *(wall.gap(system.states) for wall in rules.mirrors)]
        gaps += [edge.plane.distance(system.states) for edge in scenario.edges]
        for state, ends in rules.supports.items():
            gaps += [system.states[state] - end for end in ends if np.isfinite(end)]
        self._sides = system.program([system.graph.apply("sign", gap) for gap in gaps]) if gaps else None

    def sides(self, state: Array, time: float) -> Array:
        """The side of every level, wall and edge on which each path lies."""
        points = state[: self.stepper.system.dimension]
        return self._sides(points, np.array([time, time])) if self._sides else points[:0]

    def strata(self, particles: Particles) -> list[Array]:
        """The largest groups of moving paths that have the same past, as far as the paths record it."""
        tally = Tally(self.stepper, particles.state)
        size = self.stepper.system.dimension
        labels = np.delete(particles.state[:size], self.moved, axis=0)
        codes = column_codes(np.vstack([labels, tally.counts, self.sides(particles.state, particles.time) == 0]))
        sizes = np.bincount(codes, tally.moving)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_STRATA]
        return [np.flatnonzero((codes == code) & tally.moving) for code in largest if sizes[code]]


class RegularisedCloud:
    """A Gaussian mixture for each stratum of equally weighted paths. A draw's slot is the path that was moved."""

    def __init__(
        self, regulariser: Regulariser, particles: Particles, effective_size: float, generator: np.random.Generator
    ) -> None:
        self._regulariser = regulariser
        self._particles = particles
        count = len(particles.weights)
        self._state = particles.state.copy()
        rows = regulariser.moved
        size = regulariser.stepper.system.dimension
        self._state[:size] = regulariser.region.about(self._state[:size], particles.weights).wrapped(self._state[:size])
        self._sides = regulariser.sides(particles.state, particles.time)
        self.groups = np.zeros(count, np.int64)
        self._roots = [np.zeros((len(rows), len(rows)))]
        self._scores = np.zeros((len(rows), count))
        self._supports = dict[int, Support]()
        fewest = _PATHS_PER_STATE * (len(rows) + 1)
        strata = [
            members for members in regulariser.strata(particles) if effective_size * len(members) / count >= fewest
        ]
        for members in strata:
            self._fit(members, effective_size * len(members) / count, generator)
        if self.components and regulariser.stepper.system.rules.levels:
            for members, support in zip(
                strata, stratum_supports(self._state[rows], strata, effective_size), strict=True
            ):
                self._supports |= dict.fromkeys(np.unique(self.groups[members]).tolist(), support)

    @property
    def components(self) -> int:
        return len(self._roots) - 1

    def jittered(self, generator: np.random.Generator) -> Draws:
        """The paths after one step that leaves each Gaussian's law as it is."""
        slots = np.arange(len(self.groups))
        noise = generator.standard_normal(self._scores.shape)
        scores = _CORRELATION * self._scores + np.sqrt(1 - _CORRELATION**2) * noise
        return Draws(np.where(self.place(Draws(scores, slots))[1] == 0, scores, self._scores), slots)

    def place(self, draws: Draws) -> tuple[Array, Array]:
        """The paths' rows for these draws, and a log weight that is 0 where a path may be and −∞ elsewhere."""
        regulariser = self._regulariser
        groups = self.groups[draws.slots]
        state = self._state.take(draws.slots, axis=1)
        steps = draws.latents - self._scores.take(draws.slots, axis=1)
        inside = np.ones(len(groups), bool)
        for group, root in enumerate(self._roots[1:], 1):
            members = np.flatnonzero(groups == group)
            block = np.ix_(regulariser.moved, members)
            state[block] += root @ steps.take(members, axis=1)
            if support := self._supports.get(group):
                inside[members] = support.contains(state[block])
        size = regulariser.stepper.system.dimension
        state[:size] = regulariser.region.wrapped(state[:size])
        same = regulariser.sides(state, self._particles.time) == self._sides.take(draws.slots, axis=1)
        return state, np.where(inside & same.all(axis=0), 0.0, -np.inf)

    def _fit(self, members: Array, effective: float, generator: np.random.Generator) -> None:
        points = self._state[np.ix_(self._regulariser.moved, members)]
        weights = np.full(len(members), 1 / len(members))
        frame = Frame.of_cloud(points, weights)
        if not frame.rank:
            return
        white = frame.inward(points)
        law = _mixture(white, weights, effective)
        whiten, log_scales = whitener(law.covariances)
        scores = whiten @ (white - law.means[:, :, None])
        # The Gumbel-max trick draws each path's Gaussian by its share of the density there.
        logs = (np.log(law.weights) + log_scales)[:, None] - np.einsum("krn,krn->kn", scores, scores) / 2
        chosen = np.argmax(logs + generator.gumbel(size=logs.shape), axis=0) if len(law) > 1 else 0 * members
        self.groups[members] = len(self._roots) + chosen
        self._scores[: frame.rank, members] = scores[chosen, :, np.arange(len(members))].T
        roots = frame.colour @ np.linalg.inv(whiten)
        self._roots += list(np.pad(roots, [(0, 0), (0, 0), (0, len(points) - frame.rank)]))


def _mixture(white: Array, weights: Array, effective: float) -> Mixture:
    """A mixture with the cloud's mean and covariance. It is one Gaussian along the directions in which the cloud is."""
    # Copies would make chance departures look sure, so only the effective number of paths is tested.
    tested = slice(int(effective))
    rank = len(white)
    directions = with_departures(np.empty((0, rank)), white[:, tested], weights[tested])
    cells = int(np.clip(effective / (_PATHS_PER_STATE * (len(directions) + 1)), 2, _CELLS))
    law = make_cells(white, weights, directions, cells)
    law = Mixture(law.weights, law.means, law.covariances + 1e-9 * np.eye(rank))
    most = int(np.clip(effective**0.25 * len(directions), 2, _MOST_GAUSSIANS))
    return roughly_merged(law, most, virtual_draws=1.0, sweeps=_SWEEPS) if len(law) > most else law
