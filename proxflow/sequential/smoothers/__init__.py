"""For each filter, the way back from its last reading, which conditions the past on all of them."""

from proxflow.sequential.smoothers.base import Smoother
from proxflow.sequential.smoothers.ensemble_kalman import EnsembleSmoother
from proxflow.sequential.smoothers.gaussian import GaussianSmoother
from proxflow.sequential.smoothers.grid import GridSmoother
from proxflow.sequential.smoothers.particle import ParticleSmoother

SMOOTHERS: dict[str, type[Smoother]] = {
    "kalman": GaussianSmoother,
    "grid": GridSmoother,
    "unscented": GaussianSmoother,
    "particle": ParticleSmoother,
    "ensemble_kalman": EnsembleSmoother,
}
