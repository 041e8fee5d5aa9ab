"""Turns a mixture in the coordinates of a warp into one in the states, with which a later job can start."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.fit.pieces import cut_along
from proxflow.laws.charts import Warp
from proxflow.laws.gaussians import Mixture
from proxflow.laws.merging import roughly_merged

_NARROW = 0.18
"""At this spread of a logarithm, a Gaussian stands five and a half of its own clear of the edge."""
_FEW = 24
"""Gaussians are merged down to this many before their pieces are let grow."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def unwarped(law: Mixture, warp: Warp, most: int) -> Mixture:
    """Each Gaussian is cut until the warp is nearly straight across it, as far as there is room."""
    width = _NARROW
    while len(pieces := _narrowed(law, warp.states, width, most)) > most:
        if len(law) > min(_FEW, most):
            law = roughly_merged(
                law, min(4 * _FEW if len(law) > 4 * _FEW else _FEW, most), virtual_draws=2.0, sweeps=12
            )
        else:
            width *= 1.2
    return _matched(pieces, warp)


def _narrowed(law: Mixture, states: list[int], width: float, most: int) -> Mixture:
    """It stops early once there are too many."""
    for state in states:
        law = cut_along(law, np.eye(law.means.shape[1])[state], width) if len(law) <= most else law
    return law


def _matched(law: Mixture, warp: Warp) -> Mixture:
    """Each state keeps its mean and variance in each Gaussian, and each pair its correlation."""
    spreads = np.sqrt(np.diagonal(law.covariances, axis1=1, axis2=2))
    shares = _WEIGHTS / _WEIGHTS.sum()
    values: Array = warp.outward(law.means.T[:, :, None] + spreads.T[:, :, None] * _NODES)
    means = law.means.copy()
    factors = np.ones_like(spreads)
    for state in warp.states:
        means[:, state] = values[state] @ shares
        deviations = np.sqrt((values[state] - means[:, [state]]) ** 2 @ shares)
        factors[:, state] = np.maximum(deviations, 1e-14 * np.abs(means[:, state]) + 1e-150) / spreads[:, state]
    return Mixture(law.weights, means, law.covariances * factors[:, :, None] * factors[:, None])
