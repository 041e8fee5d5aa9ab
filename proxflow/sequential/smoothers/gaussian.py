"""The Rauch-Tung-Striebel smoother (1965), for each Gaussian, with whole paths drawn backwards.

It works on standard scores, which the filter's own QR steps relate from one kept time to the next. So it inverts no
covariance, takes singular ones, and keeps nothing for the readings in between.
"""

from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.gaussians.square_root import Gaussians, Past, triangular
from proxflow.kernels.neighbours import applied
from proxflow.sequential.filters.base import Moments
from proxflow.sequential.filters.gaussian import GaussianBelief, GaussianFilter
from proxflow.sequential.smoothers.base import Hindsight, Mark, Smoother
from proxflow.sequential.timeline import Stop

_SAME_ROOT = 0.2
"""Of a state's spread given those before it."""


class GaussianSmoother(Smoother):
    filter: GaussianFilter

    def __init__(self, filter: GaussianFilter) -> None:
        super().__init__(filter)
        self._kept: list[tuple[Mark, Gaussians]] = []

    def keep(self, belief: GaussianBelief, mark: Mark) -> GaussianBelief:
        self._kept.append((mark, belief.law))
        return belief._replace(law=belief.law._replace(past=Past.now(belief.law)))

    def predict(self, belief: GaussianBelief, stop: Stop) -> tuple[GaussianBelief, list[Moments]]:
        """The filter takes the interval whole. The way through the history's instants only relates it to its past."""
        whole, _ = super().predict(belief, stop)
        if not len(instants := self.filter.instants(stop)):
            return whole, []
        with self.setup.run.clock("proximal"):
            for time in instants.tolist():
                belief = self.keep(self.filter.forward(belief, time), Mark(time))
            law = self.filter.forward(belief, stop.time).law
        return whole._replace(law=whole.law._replace(past=law.past) if _share_scores(law, whole.law) else law), []

    def is_over(self, belief: GaussianBelief, stop: Stop) -> bool:
        return self.filter.hands_over(belief, stop)

    def look_back(self, belief: GaussianBelief) -> Hindsight:
        weights, generator = belief.law.weights, self.filter.generator
        components = generator.choice(len(weights), self.scenario.ensemble, p=weights)
        scores = generator.standard_normal((belief.law.means.shape[1], len(components)))
        # The scores at a kept time, given those at the end, and given those that were last drawn.
        from_end = from_drawn = Past.now(belief.law)
        history, beliefs = list[Moments](), list[Any]()
        for mark, law in reversed(self._kept):
            self.setup.run.report()
            means, roots = law.means[from_end.origins], law.roots[from_end.origins]
            spread = triangular(roots @ np.concatenate([from_end.slopes, from_end.noise], axis=2))
            smoothed = Gaussians(weights, means + (roots @ from_end.means[..., None])[..., 0], spread)
            history += [(mark.time, *smoothed.mixture().moments())] * mark.in_history
            if mark.output is not None or not beliefs:
                noise = _applied(from_drawn.noise, components, generator.standard_normal(scores.shape))
                scores = from_drawn.means[components].T + _applied(from_drawn.slopes, components, scores) + noise
                drawn = means[components].T + _applied(roots, components, scores), *self.filter.fired(mark.time)
                beliefs.append((mark.output, belief._replace(law=smoothed, time=mark.time, drawn=drawn)))
                from_drawn = Past.now(smoothed)._replace(origins=from_end.origins)
            if law.past:
                from_end, from_drawn = from_end.then(law.past), from_drawn.then(law.past)
        return Hindsight(history, beliefs[1:], beliefs[0][1])


def _share_scores(one: Gaussians, other: Gaussians) -> bool:
    """Two roots of one covariance can differ, if that is singular."""
    if one.roots.shape != other.roots.shape:
        return False
    sizes = np.abs(one.roots)
    slack = _SAME_ROOT * sizes.diagonal(axis1=1, axis2=2) + 1e-13 * sizes.max(axis=2)
    return bool((np.abs(one.roots - other.roots) <= slack[..., None]).all())


def _applied(matrices: Array, components: Array, columns: Array) -> Array:
    """Each column times the matrix of its component."""
    return matrices[0] @ columns if len(matrices) == 1 else applied(np.ascontiguousarray(matrices), components, columns)
