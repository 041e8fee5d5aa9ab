"""The ensemble at an output time and at the lags behind it."""

from functools import cached_property

import numpy as np

from proxflow.common.arrays import Array, golden_sequence
from proxflow.densities.fit.directions import Curvature, curvature, curved_directions, with_departures
from proxflow.densities.fit.snapshots import Snapshot
from proxflow.laws.gaussians import Frame, Mixture, cloud_moments
from proxflow.paths.ensemble import Ensemble

PROBES = 1024


class Lags:
    """Level 0 is the output time, and the last level is the start. Each is whitened when first asked for."""

    def __init__(self, paths: Ensemble, frame: Frame, behind: list[Snapshot]) -> None:
        self.paths, self.frame, self.time, self._behind = paths, frame, paths.time, behind
        self.durations = self.time - np.array([self.time, *(snapshot.time for snapshot in behind)])
        self.elapsed = float(self.durations[-1])
        self.effective_size = float(1 / (paths.weights @ paths.weights))
        self.probes = np.searchsorted(np.cumsum(paths.weights), golden_sequence(PROBES, 0.5))
        self._clouds = {0: LaggedCloud(self, self.time, frame, paths.points)}

    def misfit(self, mixture: Mixture) -> float:
        """How far a whitened mixture's means and spreads are from the ensemble's, beyond noise and the step's bias."""
        (mean, covariance), squares = mixture.moments(), self[0].white ** 2
        noise = np.r_[np.ones(len(mean)), np.sqrt((squares - 1) ** 2 @ self.paths.weights) / 2]
        gaps = np.abs(np.r_[mean, (np.diag(covariance) - 1) / 2])
        return float(np.max(gaps - 4 * noise / np.sqrt(self.effective_size) - 0.01, initial=0))

    def __len__(self) -> int:
        return len(self.durations)

    def __getitem__(self, level: int) -> "LaggedCloud":
        if level not in self._clouds:
            time, points = self._behind[level - 1].time, self._behind[level - 1].points
            self._clouds[level] = LaggedCloud(self, time, Frame.of(*cloud_moments(points, self.paths.weights)), points)
        return self._clouds[level]


class LaggedCloud:
    def __init__(self, lags: Lags, time: float, frame: Frame, points: Array) -> None:
        self.time, self.lag, self.frame, self.white = time, lags.time - time, frame, frame.inward(points)
        self._paths, self._probes, self._whiten = lags.paths, lags.probes, lags.frame.whiten
        self._soon = lags[0] if 0 < self.lag < lags.elapsed / 2 else None
        self._reach = self.lag or lags.elapsed / 64

    @cached_property
    def curvature(self) -> Curvature:
        values = self._paths.values_at(self.time)
        return curvature(self._paths.system, self.frame, self.white[:, self._probes], values, self._whiten)

    @cached_property
    def curved(self) -> Array:
        if not self.frame.rank:
            return np.zeros((0, 0))
        bends, steep, _ = self.curvature
        return curved_directions(self._reach**2 * bends + self._reach * steep)

    @cached_property
    def directions(self) -> Array:
        """Those along which cells are split."""
        # A cloud that is Gaussian along the other directions now was so a little earlier too.
        if self._soon is not None and len(self._soon.directions) == len(self._soon.curved):
            return self.curved
        return with_departures(self.curved, self.white, self._paths.weights)
