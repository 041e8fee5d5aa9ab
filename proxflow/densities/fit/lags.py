"""The ensemble at an output time t, and the same paths at some earlier times t − τ, for the lags τ.

The fit in `fitter.py` estimates a density by the Chapman-Kolmogorov equation, p(x, t) = E p(x, t | X(t − τ)). It cuts
an earlier cloud into cells, and moves the Gaussian of each on to t. A longer lag has less noise and more bias, so
several are kept. A direction is called curved where the cloud departs from a Gaussian, and only those are cut.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array, spread_over
from proxflow.densities.fit.directions import Curvature, curvature, curved_directions, with_departures
from proxflow.densities.fit.sample import Sample
from proxflow.densities.fit.snapshots import Snapshot
from proxflow.densities.fit.sums import Components, ConfinedComponents
from proxflow.densities.fit.tangents import Tangents
from proxflow.expressions.graph import uses
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.laws.images import MOST_IMAGES
from proxflow.laws.region import Region
from proxflow.models.system import System
from proxflow.paths.ensemble import Ensemble

PROBES = 1024
"""Densities are compared at so many paths, which gives their mean gap to a few percent."""


class Lags:
    """The clouds of one fit. Level 0 is the output time, and each further level an earlier one.

    The last is the start if that is `gaussian`: a sum of Gaussians or points, on which no wall or event acts.
    """

    def __init__(self, paths: Ensemble, sample: Sample, frame: Frame, behind: list[Snapshot], gaussian: bool) -> None:
        self.gaussian = gaussian
        self.paths = paths
        self.sample = sample
        self.weights = sample.weights
        self.frame = frame
        self.time = paths.time
        self.elapsed = self.time - behind[-1].time
        self._behind = behind if gaussian else behind[:-1]
        self.depths: Array | None = None
        """For each path, the last level since which it has not been reset."""
        if paths.system.rules.resets:
            now = paths.tally.resets
            same = np.array([one.resets == now for one in self._behind], bool).reshape(-1, len(now))
            self.depths = same[:, sample.chosen].sum(axis=0)
            self._behind = self._behind[: self.depths.max()]
        self.durations = self.time - np.array([self.time, *(snapshot.time for snapshot in self._behind)])
        self.effective_size = sample.effective_size
        self.probes = spread_over(self.weights, PROBES)
        self.tangents = Tangents(paths, sample.points)
        self._clouds = {0: LaggedCloud(self, self.time, frame, sample.points)}

    def components(self, mixture: Mixture, final: bool = False) -> Components:
        """Prepares a whitened mixture. The `final` one blends several, and has room for their images."""
        most = MOST_IMAGES if final else MOST_IMAGES // 8
        return (
            ConfinedComponents(mixture, self.frame, self._region_for, most) if self.is_confined else Components(mixture)
        )

    @property
    def is_confined(self) -> bool:
        return self.sample.region is not None or bool(self.tangents)

    def _region_for(self, law: Mixture) -> Region:
        return replace(self.sample.region or Region.open(len(self.frame.mean)), cuts=self.tangents.of(law))

    def misfit(self, mixture: Mixture) -> float:
        """How far a whitened mixture's means and spreads are from the ensemble's, beyond noise and the step's bias."""
        mean, covariance = mixture.moments()
        noise = np.r_[np.ones(len(mean)), np.sqrt((self[0].white ** 2 - 1) ** 2 @ self.weights) / 2]
        gaps = np.abs(np.r_[mean, (np.diag(covariance) - 1) / 2])
        return float(np.max(gaps - 4 * noise / np.sqrt(self.effective_size) - 0.01, initial=0))

    def __len__(self) -> int:
        return len(self.durations)

    def __getitem__(self, level: int) -> "LaggedCloud":
        if level not in self._clouds:
            snapshot = self._behind[level - 1]
            points = snapshot.points[:, self.sample.chosen]
            self._clouds[level] = LaggedCloud(self, snapshot.time, Frame.of_cloud(points, self.weights), points)
        return self._clouds[level]


class LaggedCloud:
    """The paths at one level, whitened, with the directions in which they must be split."""

    def __init__(self, lags: Lags, time: float, frame: Frame, points: Array) -> None:
        self.time = time
        self.lag = lags.time - time
        self.frame = frame
        self.white = frame.inward(points)
        self._paths = lags.paths
        self._probes = lags.probes
        self._whiten = lags.frame.whiten
        self._weights = lags.weights
        # A cloud that is Gaussian but for its curved directions at the output time was so a little earlier too.
        # Not testing it again saves a twelfth of a default job.
        is_like = 0 < self.lag < lags.elapsed / 2 and len(lags[0].directions) == len(lags[0].curved)
        self._like_output = lags[0] if is_like else None
        self._reach = self.lag or lags.elapsed / 64

    @cached_property
    def curvature(self) -> Curvature:
        if self._like_output:
            return self._like_output.curvature.mapped(self._whiten @ self.frame.colour)
        values = self._paths.values_at(self.time)
        return curvature(self._paths.system, self.frame, self.white[:, self._probes], values, self._whiten)

    @cached_property
    def curved(self) -> Array:
        if not self.frame.rank:
            return np.zeros((0, 0))
        bends, steep, _ = self.curvature
        form = self._reach**2 * bends + self._reach * steep
        rows = self.frame.colour[_bounded(self._paths.system)]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return curved_directions(form + (np.trace(form) or 1) * rows.T @ rows)

    @cached_property
    def directions(self) -> Array:
        """Cells are split along these rows."""
        return self.curved if self._like_output else with_departures(self.curved, self.white, self._weights)


def _bounded(system: System) -> list[int]:
    """The states in which a wall or a threshold can give the law an edge. A period gives none."""
    rules = system.rules
    gaps = [wall.gap(system.states) for wall in rules.mirrors]
    gaps += [event.level.gap for event in rules.events if event.level and event.acts]
    return [state for state, x in enumerate(system.states) if state in rules.supports or (gaps and uses(gaps, [x]))]
