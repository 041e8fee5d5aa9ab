"""The initial law in non-centred form, x = T(z) with z ~ N(0, I), so that Metropolis steps can move a path's start.

T is mean + root·z for a Gaussian, and F⁻¹(Φ(z)) for a state with a law F of its own.
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.laws.gaussians import square_root
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import GaussianStart, outline
from proxflow.laws.scalars import at_scores
from proxflow.requests.scenario import Scenario
from proxflow.sequential.particles.tempering import Draws

_MOST_COMPONENTS = 64
"""With more components, each has too few paths to take steps from their differences."""
_KNOTS = np.linspace(-8, 8, 8193)
"""The scores between which a law's quantiles are interpolated."""


class InitialTransform:
    """Draws scores z, and turns them into starts. A draw's slot is its component of the initial mixture."""

    def __init__(self, start: GaussianStart | IndependentStart) -> None:
        law = outline(start)
        self._weights = law.weights
        self._means = law.means
        roots = square_root(law.covariances)
        self._varying = np.flatnonzero(roots.any(axis=(0, 1)))
        self._roots = roots[:, :, self._varying]
        self.groups = np.arange(len(law))
        laws = start.laws if isinstance(start, IndependentStart) else []
        self._tables = {i: at_scores(one, _KNOTS) for i, one in enumerate(laws) if not isinstance(one, float)}
        self._discrete = start.discrete if isinstance(start, IndependentStart) else []

    @classmethod
    def of(cls, scenario: Scenario) -> "InitialTransform | None":
        """Returns None if the start has no spread to move in, or is not known exactly."""
        start = scenario.start
        if not isinstance(start, GaussianStart | IndependentStart) or scenario.start_error:
            return None
        law = outline(start)
        return cls(start) if len(law) <= _MOST_COMPONENTS and law.covariances.any() else None

    def draw(self, count: int, generator: np.random.Generator) -> Draws:
        slots = generator.choice(len(self._weights), count, p=self._weights)
        return Draws(generator.standard_normal((len(self._varying), count)), slots)

    def points(self, draws: Draws) -> Array:
        points = np.empty((self._means.shape[1], len(draws.slots)))
        for slot, (mean, root) in enumerate(zip(self._means, self._roots, strict=True)):
            members = draws.slots == slot if len(self._means) > 1 else slice(None)
            points[:, members] = mean[:, None] + root @ draws.latents[:, members]
        for state, scores in zip(self._varying.tolist(), draws.latents, strict=True):
            if state in self._discrete:
                points[state] = self._tables[state][np.searchsorted(_KNOTS[:-1], scores)]
            elif state in self._tables:
                points[state] = np.interp(scores, _KNOTS, self._tables[state])
        return points
