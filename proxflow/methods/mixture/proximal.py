"""The proximal update: lets the ensemble correct the masses of the kernels.

The coupling's marginal on the ensemble is held, and the kernels' masses are tied by relative entropy to
the masses w of their cells:  y = mass / (Γz),  z ∝ w (z ⊙ Γᵀy / w)^r.  The density is Σⱼ zⱼ Γⱼ(x).
"""

import numpy as np

from proxflow.arrays import Array
from proxflow.gaussians import Mixture
from proxflow.kernels.gaussian_sums import COLUMNS
from proxflow.methods.mixture.sums import Cloud, Kernels
from proxflow.methods.scaling import Scaling, scale
from proxflow.run import Run


def proximal_update(
    kernels: Kernels, cloud: Cloud, r: float, sweeps: int, run: Run
) -> tuple[Mixture, Scaling]:
    prior, blocks = kernels.mixture, len(cloud.blocks)
    share = max(40, blocks // 32)
    parts = [slice(first, first + share) for first in range(0, blocks, share)]

    def sweep(log_z: Array) -> Array:
        taken = sum(run.map(lambda part: kernels.sweep(cloud, part, log_z, COLUMNS)[1][:, 0], parts))
        # One path's worth of the prior keeps a kernel that no path came near from vanishing.
        return np.log(taken + prior.weights / cloud.effective_size + 1e-300) - log_z

    log_w = np.log(prior.weights)
    scaling = scale(sweep, log_w, (1 - r) * log_w, r, r, 1e-3, sweeps)
    z = np.exp(scaling.log_z)
    return Mixture(z / z.sum(), prior.means, prior.covariances), scaling
