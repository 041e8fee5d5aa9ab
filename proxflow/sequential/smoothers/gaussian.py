"""The Rauch-Tung-Striebel smoother (1965), for each Gaussian, with whole paths drawn backwards.

    G = Pₖ Aᵀ (P⁻ₖ₊₁)⁻¹,  mₖˢ = mₖ + G (mₖ₊₁ˢ − m⁻ₖ₊₁),  Pₖˢ = Pₖ + G (Pₖ₊₁ˢ − P⁻ₖ₊₁) Gᵀ

It works on standard scores, which the filter's own QR steps relate from one kept time to the next. So it inverts no
covariance, takes singular ones, and keeps nothing for the readings in between. The paths come from forward filtering,
backward sampling (Carter and Kohn, 1994).
"""

from itertools import compress
from typing import Any

import numpy as np

from proxflow.common.arrays import Array, symmetric
from proxflow.gaussians.square_root import Gaussians, Past, triangular
from proxflow.kernels import givens
from proxflow.kernels.neighbours import applied
from proxflow.sequential.filters.base import CompiledRun, Moments
from proxflow.sequential.filters.gaussian import GaussianBelief, GaussianFilter
from proxflow.sequential.smoothers.base import Mark, Smoothed, Smoother
from proxflow.sequential.timeline import Marks, Stop, Timeline


class GaussianSmoother(Smoother):
    """Smooths the Kalman and the unscented filter."""

    filter: GaussianFilter

    def __init__(self, filter: GaussianFilter) -> None:
        super().__init__(filter)
        self._kept: list[tuple[Marks, Gaussians]] = []
        """The laws of several marks have one Gaussian at each."""

    def keep(self, belief: GaussianBelief, mark: Mark) -> GaussianBelief:
        law = belief.law
        output = -1 if mark.output is None else mark.output
        marks = Marks(np.array([mark.time]), np.array([output]), np.array([mark.in_history]))
        self._kept.append((marks, law if law.past else law._replace(past=Past.now(law))))
        return belief._replace(law=law._replace(past=Past.now(law)))

    def run_compiled(self, belief: GaussianBelief, timeline: Timeline) -> CompiledRun | None:
        if not (found := self.filter.filtered(belief, timeline)):
            return None
        compiled, marks, trace = found
        self._kept += [(marks, trace.kept)] * bool(len(marks.times))
        return compiled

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

    def look_back(self, belief: GaussianBelief) -> Smoothed:
        weights = belief.law.weights
        generator = self.filter.generator
        size = self.scenario.system.dimension
        marks = Marks(*map(np.concatenate, zip(*(marks for marks, _ in self._kept), strict=True)))
        means, roots, shifts, links = self._lines(len(weights))
        from_end = _given_last(shifts, links)
        smoothed = means + (roots @ from_end[0][..., None])[..., 0]
        spreads = roots @ from_end[1]
        moments = zip(marks.times.tolist(), *_moments(weights, smoothed, spreads), strict=True)
        components = generator.choice(len(weights), self.scenario.ensemble, p=weights)
        scores = generator.standard_normal((size, len(components)))
        last = len(means) - 1
        beliefs = list[Any]()
        for row in [last, *np.flatnonzero(marks.outputs[:-1] >= 0)[::-1].tolist()]:
            self.setup.run.report()
            if row < last:
                shift, link = (part[0] for part in _given_last(shifts[row:last], links[row:last]))
                noise = _applied(link[..., size:], components, generator.standard_normal(scores.shape))
                scores = shift[components].T + _applied(link[..., :size], components, scores) + noise
            time = float(marks.times[row])
            last = row
            drawn = means[row, components].T + _applied(roots[row], components, scores), *self.filter.fired(time)
            law = Gaussians(weights, smoothed[row], triangular(spreads[row]))
            beliefs.append((int(marks.outputs[row]), belief._replace(law=law, time=time, drawn=drawn)))
        return Smoothed(list(compress(moments, marks.in_history.tolist()))[::-1], beliefs[1:], beliefs[0][1])

    def _lines(self, count: int) -> list[Array]:
        """By mark, the ancestor of each of the last Gaussians: its mean, its root, and its scores given the next."""
        origins = np.arange(count)
        found = []
        for marks, (_, means, roots, past) in reversed(self._kept):
            assert past
            parts = means, roots, past.means, np.concatenate([past.slopes, past.noise], axis=2)
            found.append([part.reshape(len(marks.times), -1, *part.shape[1:])[:, origins] for part in parts])
            origins = past.origins[origins]
        means, roots, shifts, links = map(np.concatenate, zip(*found[::-1], strict=True))
        # The first mark has no past, and so its link is the identity that the last needs.
        return [means, roots, np.roll(shifts, -1, axis=0), np.roll(links, -1, axis=0)]


def _given_last(shifts: Array, links: Array) -> tuple[Array, Array]:
    """The scores at each mark, given those at the far end of the last link."""
    found = np.array(shifts, order="C"), np.array(links, order="C")
    givens.look_back(*found)
    return found


def _moments(weights: Array, means: Array, roots: Array) -> tuple[Array, Array]:
    """Of a mixture at each mark."""
    mean = means[:, 0] + weights @ (means - means[:, :1])
    spreads = np.concatenate([roots, (means - mean[:, None])[..., None]], axis=3)
    return mean, symmetric(np.einsum("k,tkij->tij", weights, spreads @ spreads.mT))


def _share_scores(one: Gaussians, other: Gaussians) -> bool:
    """Two roots of one covariance can differ, if that is singular."""
    if one.roots.shape != other.roots.shape:
        return False
    sizes = np.abs(one.roots)
    slack = givens.SAME_ROOT * sizes.diagonal(axis1=1, axis2=2) + 1e-13 * sizes.max(axis=2)
    return bool((np.abs(one.roots - other.roots) <= slack[..., None]).all())


def _applied(matrices: Array, components: Array, columns: Array) -> Array:
    """Each column times the matrix of its component."""
    return matrices[0] @ columns if len(matrices) == 1 else applied(np.ascontiguousarray(matrices), components, columns)
