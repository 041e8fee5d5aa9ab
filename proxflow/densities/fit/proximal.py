"""The proximal update, which lets the ensemble correct the masses of the components.

It is Sinkhorn's scaling for unbalanced transport (Chizat, Peyré, Schmitzer and Vialard, 2018). The coupling's marginal
on the ensemble is held, and the components' masses are tied by relative entropy to the masses w of their cells:
y = mass / (Γz),  z ∝ w (z ⊙ Γᵀy / w)^r.  The density is Σⱼ zⱼ Γⱼ(x).
"""

from functools import partial

import numpy as np

from proxflow.common.run import Run
from proxflow.densities.fit.candidates import Candidate, Candidates
from proxflow.densities.fit.sums import Cloud, Components
from proxflow.laws.gaussians import Mixture

GENTLE = 0.15, 1
FIRM = 0.85, 15
"""Each is the exponent r and the most sweeps."""
_POOR_FIT = 0.04
"""Under this error the masses are right already, and a firm update adds only noise. On `low_rate` it gains a sixth."""
_TOLERANCE = 1e-3
_CLEAR_LEAD = 2
"""The sweep must help by so many standard errors."""


def strength(candidates: Candidates, best: Candidate, error: float, run: Run) -> tuple[float, int]:
    """It is firm only if the fit is poor, and one full sweep helps on held-out paths."""
    if error < _POOR_FIT:
        return GENTLE
    validation = candidates.validation
    pairs = zip((best.halves[0], best.halves[-1]), validation.clouds, strict=True)
    swept = [candidates.lags.components(proximal_update(half, cloud, 1.0, 1, run)[0]) for half, cloud in pairs]
    return FIRM if validation.lead(validation.score(swept), best.score) > _CLEAR_LEAD else GENTLE


def proximal_update(
    components: Components, cloud: Cloud, r: float, sweeps: int, run: Run
) -> tuple[Mixture, list[float]]:
    """Returns the mixture with its new masses, and the largest change of log z in each sweep."""
    prior = components.mixture
    blocks = max(40, len(cloud.blocks) // 32)
    parts = [slice(first, first + blocks) for first in range(0, len(cloud.blocks), blocks)]
    log_z = log_w = np.log(prior.weights)
    changes: list[float] = []
    while len(changes) < sweeps and min(changes, default=np.inf) >= _TOLERANCE:
        taken = sum(run.map(partial(components.shares, cloud, log_z), parts, components.is_worth_threads(cloud)))
        # A trace of the prior keeps a component that no path came near from vanishing.
        moved = (1 - r) * log_w + r * np.log(taken + 1e-3 * prior.weights + 1e-300)
        changes.append(float(np.abs(moved - log_z).max()))
        log_z = moved
    z = np.exp(log_z)
    return Mixture(z / z.sum(), prior.means, prior.covariances), changes
