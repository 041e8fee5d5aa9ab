"""Any initial law as a function of standard normal scores, so that its draws can be moved or tilted."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.copula import CopulaStart
from proxflow.laws.gaussians import square_root
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import GaussianStart, JoinedStart, ParticleStart, Start
from proxflow.laws.scalars import at_scores

_KNOTS = np.linspace(-10, 10, 20_481)
"""The scores between which a law's quantiles are interpolated, to about 1e-7 of its spread."""


class Draws(NamedTuple):
    """The random numbers from which `ScoredStart` makes points."""

    scores: Array
    """A row for each direction in which the law has a spread."""
    slots: Array
    """The Gaussian or the particle that each is drawn from."""


class ScoredStart:
    """Maps normal scores to points: by a root of the covariance, and then by each state's own quantiles."""

    def __init__(self, start: Start) -> None:
        base = start.base if isinstance(start, JoinedStart) else start
        size = len(start.moments()[0])
        self.weights = np.ones(1)
        self._means = np.zeros((1, size))
        roots = np.zeros((1, size, size))
        if isinstance(base, GaussianStart):
            self.weights = base.law.weights
            self._means = base.law.means
            roots = square_root(base.law.covariances)
        elif isinstance(base, ParticleStart):
            self.weights = base.weights
            self._means = base.points
        # The states that have laws of their own first get their scores, and then the quantiles there.
        own = (
            start.added
            if isinstance(start, JoinedStart)
            else start.marginals
            if isinstance(start, CopulaStart)
            else start
        )
        states = start.states if isinstance(start, JoinedStart) else range(size)
        self._own = dict(zip(states, own.laws, strict=True)) if isinstance(own, IndependentStart) else {}
        self._discrete = [states[index] for index in own.discrete] if isinstance(own, IndependentStart) else []
        self._means = self._means.copy()
        mixing = np.eye(size)
        mixing = square_root(start.correlation) if isinstance(start, CopulaStart) else mixing
        for state, law in self._own.items():
            self._means[:, state] = law if isinstance(law, float) else 0
            roots[:, state] = mixing[state] * (not isinstance(law, float))
        self._roots = roots[:, :, roots.any(axis=(0, 1))]

    @property
    def size(self) -> int:
        """The number of scores."""
        return int(self._roots.shape[2])

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        is_one = len(self.weights) == 1
        slots = np.zeros(count, np.int64) if is_one else generator.choice(len(self.weights), count, p=self.weights)
        return Draws(generator.standard_normal((self.size, count)), slots)

    def points(self, draws: Draws) -> Array:
        points = self._means.T.take(draws.slots, axis=1)
        if len(self._roots) == 1:
            points += self._roots[0] @ draws.scores
        for column, scores in enumerate(draws.scores if len(self._roots) > 1 else ()):
            points += self._roots[draws.slots, :, column].T * scores
        for state, table in self._tables.items():
            row = points[state]
            row[:] = table(row) if callable(table) else np.interp(row, _KNOTS, table)
        return np.asarray(points)

    @cached_property
    def _tables(self) -> dict[int, Any]:
        """A table would move the steps of a discrete law."""
        laws = {state: law for state, law in self._own.items() if not isinstance(law, float)}
        return {
            state: partial(at_scores, law) if state in self._discrete else at_scores(law, _KNOTS)
            for state, law in laws.items()
        }
