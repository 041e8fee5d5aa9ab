"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016): a regression takes each path's move back to its past.

xₖˢ = xₖ + Cov(xₖ, xₖ₊₁) Cov(xₖ₊₁)⁻¹ (xₖ₊₁ˢ − xₖ₊₁), with the ensemble's own covariances
"""

from dataclasses import replace
from functools import partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.gaussians.square_root import triangular
from proxflow.laws.gaussians import Frame, cloud_moments, square_root
from proxflow.sequential.filters.base import Innovation, Moments
from proxflow.sequential.filters.ensemble_kalman import EnsembleBelief, EnsembleKalmanFilter, slopes_by
from proxflow.sequential.readings import Reading
from proxflow.sequential.smoothers.base import Mark, Smoothed
from proxflow.sequential.smoothers.paths import PathSmoother


class EnsembleSmoother(PathSmoother):
    """Smooths an ensemble Kalman filter.

    Each reading moves the points of the last kept time too, so nothing is kept of the times in between.
    """

    filter: EnsembleKalmanFilter

    def __init__(self, filter: EnsembleKalmanFilter) -> None:
        super().__init__(filter)
        self._kept: list[tuple[Mark, EnsembleBelief, Array]] = []
        """With the points of the kept time before, given the readings up to this one."""
        self._earlier = np.empty(0)

    def keep(self, belief: EnsembleBelief, mark: Mark) -> EnsembleBelief:
        self._kept.append((mark, replace(belief, arrival=None), self._earlier))
        self._earlier = self._points(belief)
        return belief

    def update(self, belief: EnsembleBelief, reading: Reading) -> tuple[EnsembleBelief, Innovation]:
        after, innovation = self.filter.update(belief, reading)
        if reading.is_used:
            self._earlier = _corrected(self._earlier, self._points(belief), self._points(after))
        return after, innovation

    def look_back(self, belief: EnsembleBelief) -> Smoothed:
        """The error that the paths share at a time is the filter's own then, and what later times pass back."""
        history = list[Moments]()
        beliefs = []
        points = self._points(belief)
        shared = np.zeros((len(points), 0))
        each = np.arange(points.shape[1])
        while self._kept:
            self.setup.run.report()
            mark, kept, earlier = self._kept.pop()
            state = np.vstack([points, kept.particles.state[len(points) :]])
            history += self.history(mark, state)
            shared = _joined(shared, _own_error(kept, self._points(kept), points))
            if mark.output is not None and mark.time < belief.particles.time:
                smoothed = replace(kept, particles=kept.particles._replace(state=state), shared=shared)
                beliefs.append(
                    (mark.output, self.belief_at(kept, state, partial(self.filter.covariance, smoothed), each))
                )
            if self._kept:
                shared = slopes_by(earlier, self._points(kept)) @ shared
                points = _corrected(earlier, self._points(kept), points)
        return Smoothed(history, beliefs, belief)

    def _points(self, belief: EnsembleBelief) -> Array:
        return belief.particles.state[: self.filter.size]


def _corrected(earlier: Array, points: Array, moved: Array) -> Array:
    return earlier + slopes_by(earlier, points) @ (moved - points)


def _own_error(kept: EnsembleBelief, filtered: Array, smoothed: Array) -> Array:
    """The filter's error, less what later readings correct; and the noise of the slopes along the mean's move."""
    weights = kept.particles.weights
    frame = Frame.of_cloud(filtered, weights)
    mean, covariance = cloud_moments(smoothed, weights)
    noise = square_root(covariance) * np.linalg.norm(frame.inward(mean[:, None])) * weights[0] ** 0.5
    return (
        noise if kept.shared is None else np.hstack([noise, covariance @ frame.whiten.T @ frame.whiten @ kept.shared])
    )


def _joined(one: Array, other: Array) -> Array:
    return np.asarray(triangular(np.hstack([one, other])[None])[0])
