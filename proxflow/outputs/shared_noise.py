"""How far the noise that the paths of a mean field share moves a density that was fitted to them."""

import numpy as np

from proxflow.common.arrays import Array, effective_size
from proxflow.densities.fit.error import MEAN_DEVIATION
from proxflow.laws.gaussians import Frame
from proxflow.paths.ensemble import Ensemble
from proxflow.paths.replicas import Replicas

_QUARTILES = (0.25, 0.5, 0.75)


def shared_density_error(paths: Ensemble, replicas: Replicas, states: list[int]) -> float:
    """The variance of the log density's error is the sum of those of the means of orthonormal features.

    Independent paths give each of them one over their number, which a fit has counted already.
    """
    centred = paths.region.about(paths.points, paths.weights)
    frame = Frame.of_cloud(centred.wrapped(paths.points)[states], paths.weights)
    white = frame.inward(centred.wrapped(paths.points)[states])
    cuts = np.quantile(white, _QUARTILES, axis=1)[:, :, None]

    def features(some: Ensemble) -> Array:
        white = frame.inward(centred.wrapped(some.points)[states])
        return np.vstack([white, white**2, *(white < cuts)])

    if not frame.rank:
        return 0.0
    basis = Frame.of_cloud(features(paths), paths.weights)
    variances = replicas.stderr(lambda one: basis.inward((features(one) @ one.weights)[:, None])[:, 0]) ** 2
    return MEAN_DEVIATION * float(np.sqrt(max(variances.sum() - basis.rank / effective_size(paths.weights), 0)))
