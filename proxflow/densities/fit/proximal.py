"""The proximal update: lets the ensemble correct the masses of the kernels.

The coupling's marginal on the ensemble is held, and the kernels' masses are tied by relative entropy to
the masses w of their cells:  y = mass / (Γz),  z ∝ w (z ⊙ Γᵀy / w)^r.  The density is Σⱼ zⱼ Γⱼ(x).
"""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.densities.fit.candidates import Candidate
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.densities.fit.validation import Validation
from proxflow.densities.scaling import Scaling, scale
from proxflow.laws.gaussians import Mixture

GENTLE, FIRM = (0.15, 1), (0.85, 15)
"""The exponent r and the most sweeps."""
_TOLERANCE = 1e-3
_CLEAR_LEAD = 2


def strength(best: Candidate, validation: Validation, run: Run) -> tuple[float, int]:
    """Firm only if one full sweep helps on held-out paths. Where the kernels are right, it adds only noise."""
    pair = best.halves[0], best.halves[-1]
    swept = run.map(
        lambda half: proximal_update(pair[half], validation.clouds[half], 1.0, 1, Run(threads=1))[0], (0, 1)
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

    def sweep(log_z: Array) -> Array:
        taken = sum(run.map(lambda part: kernels.sweep(cloud, part, log_z, True)[1], parts))
        # A trace of the prior keeps a kernel that no path came near from vanishing.
        return np.log(taken + 1e-3 * prior.weights + 1e-300) - log_z

    log_w = np.log(prior.weights)
    scaling = scale(sweep, log_w, (1 - r) * log_w, r, r, _TOLERANCE, sweeps)
    z = np.exp(scaling.log_z)
    return Mixture(z / z.sum(), prior.means, prior.covariances), scaling
