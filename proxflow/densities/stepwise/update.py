"""One proximal update, with rows for the old points and columns for the new ones.

Γ = exp(−C / 2ε)     ξ = exp(−βψ − 1)     r = 1 / (1 + βε/h)
repeat  y = ϱ_old / (Γz),  z = (ξ / Γᵀy)^r     then  ϱ = z ⊙ Γᵀy
"""

from proxflow.common.arrays import Array
from proxflow.densities.scaling import Scaling, scale
from proxflow.kernels.coupling import Coupling


def proximal_update(
    coupling: Coupling, energy: Array, r: float, log_z: Array, tolerance: float, most: int
) -> tuple[Array, Scaling]:
    """log ϱ at the new points, for a coupling that holds the two clouds and ϱ_old. `log_z` is a first guess."""
    scaling = scale(coupling.sweep, log_z, -r * energy - r, 0.0, -r, tolerance, most)
    return scaling.log_z + scaling.log_columns, scaling
