"""Sets two densities side by side, on draws from the law."""

from typing import NamedTuple

import numpy as np

from api_schemas.methods import USUAL_TOLERANCE, MixtureMethod
from proxflow.common.arrays import Array, spread_over
from proxflow.densities.fit.error import LARGEST_GAP
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.laws.gaussians import Frame, Mixture
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario


class Comparison(NamedTuple):
    """Two log densities, compared at the same draws from the law."""

    gap: float
    """The mean distance between them."""
    lead: float
    """By how much the first one's mean log likelihood is higher."""
    stderr: float
    """The standard error of the lead."""

    @classmethod
    def of(cls, one: Array, other: Array) -> "Comparison":
        gaps = np.clip(np.nan_to_num(one - other, nan=-LARGEST_GAP), -LARGEST_GAP, LARGEST_GAP)
        return cls(float(np.abs(gaps).mean()), float(gaps.mean()), float(gaps.std() / np.sqrt(len(gaps))))


def draws(paths: Ensemble, count: int) -> Array:
    """Returns n×d points of the ensemble, chosen by their weights."""
    return paths.points[:, spread_over(paths.weights, min(count, len(paths.weights)))].T


def quick_logs(mixture: Mixture, points: Array) -> Array:
    """A fitted mixture's log density at n×d points near it, in float32."""
    frame = Frame.of(*mixture.moments())
    if frame.rank < points.shape[1]:
        return mixture.log_density(points)
    logs = Components(mixture.in_frame(frame)).log_density(Cloud(frame.inward(points.T), np.ones(len(points))))
    return logs + np.linalg.slogdet(frame.whiten)[1]


def options_of(scenario: Scenario) -> MixtureMethod:
    assert isinstance(scenario.request.method, MixtureMethod)
    return scenario.request.method


def tolerance_of(scenario: Scenario) -> float:
    return options_of(scenario).tolerance or USUAL_TOLERANCE
