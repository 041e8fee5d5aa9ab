"""The paths' ancestors, and the variance estimates that use them to allow for resampling.

Paths with one ancestor are not independent, but the groups that descend from different ancestors nearly are. So an
error is summed within those groups first (Chan and Lai, 2013; Lee and Whiteley, 2018), with ancestors that are far
enough back to be forgotten and near enough to be many (Olsson and Douc, 2019).

    Var(Σ wᵢ φᵢ) ≈ Σₐ (Σ wᵢ (φᵢ − φ̄) over the descendants i of ancestor a)²
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from api_schemas.initial import LawError
from proxflow.common.arrays import Array
from proxflow.kernels.resampling import Ancestry, resample
from proxflow.laws.gaussians import Frame
from proxflow.paths.particles import Particles

_REPEATED = 1e-4
"""The variance under which a feature is taken to be a sum of others."""
_MOST_PAIRED = 6
"""States up to which the errors of their covariances are followed too."""
_PAIRS = 1024
"""The pairs of paths whose gaps give a mode's width."""
_CLOSEST_TENTH = 0.178
"""The gap under which a tenth of standard normal pairs lie."""
_FREQUENCIES = np.linspace(1, 3, 12)
"""The waves among a start's features. A reading weighs a part of the law, which polynomials hardly resolve."""


class Inherited(NamedTuple):
    """The error that the paths had already when their genealogy began.

    It is taken to be an error in the means of some features, which tilts the first ancestors' weights.
    """

    features_of: Callable[[Array], Array]
    features: Array
    """The F×n features of the first ancestors."""
    covariance: Array
    """The covariance of the errors in their means, and last of that in the log likelihood so far."""

    @classmethod
    def of_start(cls, rows: Array, weights: Array, error: LawError) -> "Inherited":
        """The error of draws from a law that is itself an estimate. The rows begin with the states."""
        features_of = _standard_features(rows, weights, _FREQUENCIES)
        points = rows[: len(error.mean_covariance)]
        features = features_of(rows)
        frame = Frame.of_cloud(points, weights)
        linear = (frame.inward(points) * weights) @ features.T
        excess = frame.whiten @ error.mean_covariance @ frame.whiten.T - np.eye(frame.rank) / error.draws
        covariance = np.eye(len(features)) / error.draws + linear.T @ excess @ linear
        return cls(features_of, features, np.pad(covariance, (0, 1)))


class Lineage(NamedTuple):
    """For a smoother: each path's ancestor in the generation that it last kept, or else in the `base`."""

    parents: Array
    base: Particles | None = None
    """The paths as rejuvenation has left them, if there has been any since."""


@dataclass(frozen=True)
class Genealogy:
    """Each path's ancestors, with the running sums from which the likelihood's variance is estimated."""

    ancestors: Array
    """For each path, its ancestor in three generations: a recent one, the one before, and the first."""
    order: Array
    """The order in which resampling reads and writes the paths."""
    shares: Array
    """The recent ancestors' own weights."""
    resampling_noise: float = 0.0
    """What resampling alone has added to the scatter of those, which says nothing of the likelihood."""
    earlier_variance: float = 0.0
    """The log likelihood's variance from before the recent ancestors."""
    inherited: Inherited | None = None
    effective_ancestors: float = np.inf
    """The effective number of recent ancestors, at the last resampling."""
    age: int = 0
    """The number of resamplings since the recent ancestors."""
    lineage: Lineage | None = None

    @classmethod
    def of(cls, weights: Array, generator: np.random.Generator, inherited: Inherited | None = None) -> "Genealogy":
        # Relatives are to be spread out, but to stay in one of the two alternating halves by which a fit checks itself.
        order = np.concatenate([generator.permutation(np.arange(side, len(weights), 2)) for side in (0, 1)])
        return cls(np.tile(np.arange(len(weights)), (3, 1)), order, weights, inherited=inherited)

    @property
    def first(self) -> Array:
        return self.ancestors[2]

    def resample(self, weights: Array, generator: np.random.Generator) -> tuple["Genealogy", Array]:
        """Returns the genealogy of the children, and the parent of each."""
        parents = np.empty(len(weights), np.int64)
        ancestry = self.ancestry()
        resample(weights, generator.random(), self.order, ancestry, parents)
        lineage = self.lineage and self.lineage._replace(parents=self.lineage.parents[parents])
        return self.with_ancestry(ancestry, lineage), parents

    def ancestry(self) -> Ancestry:
        """A copy, for a kernel to change."""
        figures = np.array([self.resampling_noise, self.earlier_variance, self.effective_ancestors, self.age])
        return Ancestry(self.ancestors.copy(), self.shares.copy(), figures)

    def with_ancestry(self, ancestry: Ancestry, lineage: Lineage | None = None) -> "Genealogy":
        noise, earlier, effective, age = ancestry.figures.tolist()
        ancestors, shares, _ = ancestry
        return Genealogy(ancestors, self.order, shares, noise, earlier, self.inherited, effective, int(age), lineage)

    def covariance(self, weights: Array, offsets: Array) -> Array:
        """The covariance of the errors in some weighted means, from rows of the values' offsets from them."""
        weighted = offsets * weights
        sums = [_sums(labels, weighted) for labels in self.ancestors]
        found = max((one @ one.T for one in sums), key=np.trace)
        if not self.inherited:
            return found
        slopes = sums[2] @ self.inherited.features.T
        return found + slopes @ self.inherited.covariance[:-1, :-1] @ slopes.T

    def stderr(self, weights: Array, offsets: Array) -> float:
        return float(np.sqrt(max(self.covariance(weights, offsets[None])[0, 0], 0)))

    def equivalent_size(self, weights: Array, points: Array) -> float:
        """How many independent paths would give the least certain of the means as well, but for inherited errors."""
        offsets = points - (points @ weights)[:, None]
        sums = _sums(self.ancestors[1], offsets * weights)
        variances = offsets**2 @ weights
        errors = (sums**2).sum(axis=1)
        varies = variances > 1e-26 * (points[:, 0] ** 2)
        return float((variances[varies] / errors[varies]).min(initial=len(weights)))

    def within_share(self, points: Array) -> float:
        """The share of the variance that lies among the descendants of one recent ancestor, in the worst direction.

        It is small in an impoverished sample. The variance is that within a mode, since no rejuvenation would take a
        path to another.
        """
        count = points.shape[1]
        white = Frame.of_cloud(points, np.full(count, 1 / count)).inward(points)
        sizes = np.bincount(self.ancestors[0], minlength=count)
        sums = _sums(self.ancestors[0], white)
        between, axes = np.linalg.eigh((sums / np.maximum(sizes, 1)) @ sums.T)
        within = (count - between) / max(count - np.count_nonzero(sizes), 1)
        gaps = np.abs(np.diff(axes.T @ white[:, :_PAIRS]))
        spreads = np.partition(gaps, tenth := gaps.shape[1] // 10)[:, tenth] / _CLOSEST_TENTH
        return float((within / spreads.clip(1e-3, 1) ** 2).min(initial=1))

    def log_likelihood_variance(self, weights: Array) -> float:
        variance = self.earlier_variance + self._recent_variance(weights)
        if self.inherited:
            slopes = np.r_[self.inherited.features @ np.bincount(self.first, weights, len(weights)), 1]
            variance += slopes @ self.inherited.covariance @ slopes
        return max(float(variance), 0.0)

    def restarted(self, rows: Array, weights: Array) -> "Genealogy":
        """Makes these paths the first ancestors. What they share is kept as an inherited error."""
        features_of = _standard_features(rows, weights)
        count = len(weights)
        features = features_of(rows)
        covariance = np.pad(replace(self, inherited=None).covariance(weights, features), (0, 1))
        covariance[-1, -1] = self.earlier_variance + self._recent_variance(weights)
        if old := self.inherited:
            slopes = np.zeros((len(covariance), len(old.covariance)))
            slopes[:, :-1] = np.vstack([features * weights, weights]) @ old.features[:, self.first].T
            slopes[-1, -1] = 1
            covariance += slopes @ old.covariance @ slopes.T
        inherited = Inherited(features_of, features, covariance)
        return Genealogy(
            np.tile(np.arange(count), (3, 1)), self.order, weights, inherited=inherited, lineage=self.lineage
        )

    def moved_to(self, rows: Array, weights: Array) -> "Genealogy":
        """Restarts it, for paths that have been moved about a law which was fitted to the first ancestors.

        They have its errors wherever they have gone, whatever they descend from.
        """
        assert self.inherited
        tilted = self.inherited._replace(features=self.inherited.features_of(rows))
        unrelated = Genealogy(np.tile(np.arange(len(weights)), (3, 1)), self.order, weights, inherited=tilted)
        own, passed = (one.restarted(rows, weights) for one in (replace(self, inherited=None), unrelated))
        assert own.inherited and passed.inherited
        covariance = own.inherited.covariance + passed.inherited.covariance
        return replace(own, inherited=own.inherited._replace(covariance=covariance))

    def _shares(self, weights: Array) -> Array:
        return np.bincount(self.ancestors[0], weights, len(weights))

    def _recent_variance(self, weights: Array) -> float:
        """The log likelihood's variance since the recent ancestors, from how the readings have changed their shares."""
        changes = self._shares(weights) - self.shares
        return max(float(changes @ changes) - self.resampling_noise, 0.0)


def _sums(labels: Array, rows: Array) -> Array:
    """Sums each row over the descendants of each ancestor."""
    return np.array([np.bincount(labels, row, len(labels)) for row in rows]).reshape(rows.shape)


def _standard_features(rows: Array, weights: Array, frequencies: Array = _FREQUENCIES[:0]) -> Callable[[Array], Array]:
    """Polynomials of the rows up to the third degree, and plane waves. They are orthonormal over these paths."""
    frame = Frame.of_cloud(rows, weights)
    one, other = np.triu_indices(frame.rank if frame.rank <= _MOST_PAIRED else 0, 1)
    waves = np.random.default_rng(0).standard_normal((len(frequencies), frame.rank))
    waves *= (frequencies / np.linalg.norm(waves, axis=1))[:, None]

    def plain(points: Array) -> Array:
        white = frame.inward(points)
        squares = white * white
        phases = (waves @ white).astype(np.float32)
        polynomials = white, squares, white * (squares - 3), white[one] * white[other]
        return np.vstack([*polynomials, np.cos(phases), np.sin(phases)])

    # A label's square repeats the label, so what the others already say is left out.
    found = plain(rows)
    mean = found @ weights
    found -= mean[:, None]
    sizes, axes = np.linalg.eigh((found * weights) @ found.T)
    turn = (axes[:, sizes > _REPEATED] / np.sqrt(sizes[sizes > _REPEATED])).T
    return lambda points: turn @ (plain(points) - mean[:, None])
