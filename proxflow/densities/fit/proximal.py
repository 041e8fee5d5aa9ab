"""The proximal update: lets the ensemble correct the masses of the kernels.

The coupling's marginal on the ensemble is held, and the kernels' masses are tied by relative entropy to
the masses w of their cells:  y = mass / (Γz),  z ∝ w (z ⊙ Γᵀy / w)^r.  The density is Σⱼ zⱼ Γⱼ(x).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from proxflow.common.run import Run
from proxflow.densities.fit.candidates import Candidate
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.densities.fit.validation import Validation
from proxflow.laws.gaussians import Mixture

GENTLE, FIRM = (0.15, 1), (0.85, 15)
"""The exponent r and the most sweeps."""
_TOLERANCE = 1e-3
_CLEAR_LEAD = 2


class Scaling(NamedTuple):
    iterations: int
    residual: float
    """The last change of log z."""


def strength(best: Candidate, validation: Validation, run: Run) -> tuple[float, int]:
    """Firm only if one full sweep helps on held-out paths. Where the kernels are right, it adds only noise."""
    pair = best.halves[0], best.halves[-1]
    swept = run.map(
        lambda half: proximal_update(pair[half], validation.clouds[half], 1.0, 1, Run(threads=1))[0],
        (0, 1),
        pair[0].is_worth_threads(validation.clouds[0]),
    )
    return (
        FIRM
        if validation.lead(validation.score([validation.components(one) for one in swept]), best.score) > _CLEAR_LEAD
        else GENTLE
    )


def proximal_update(kernels: Components, cloud: Cloud, r: float, sweeps: int, run: Run) -> tuple[Mixture, Scaling]:
    prior, blocks = kernels.mixture, len(cloud.blocks)
    share = max(40, blocks // 32)
    parts = [slice(first, first + share) for first in range(0, blocks, share)]

    log_z = log_w = np.log(prior.weights)
    iterations, residual = 0, np.inf
    while residual >= _TOLERANCE and iterations < sweeps:
        taken = sum(run.map(partial(kernels.shares, cloud, log_z), parts, kernels.is_worth_threads(cloud)))
        # A trace of the prior keeps a kernel that no path came near from vanishing.
        moved = (1 - r) * log_w + r * np.log(taken + 1e-3 * prior.weights + 1e-300)
        log_z, iterations, residual = moved, iterations + 1, float(np.abs(moved - log_z).max())
    z = np.exp(log_z)
    return Mixture(z / z.sum(), prior.means, prior.covariances), Scaling(iterations, residual)
