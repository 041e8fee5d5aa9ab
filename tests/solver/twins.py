"""Plain NumPy statements of what the tuned kernels compute."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def proximal_update(old, new, log_values, energy, epsilon, r, sweeps=200):
    """The paper's Algorithm 1, in logs. Clouds are k×n, and `energy` is βψ."""
    log_gamma = -((old[:, :, None] - new[:, None]) ** 2).sum(axis=0) / (2 * epsilon)
    log_z = np.zeros(new.shape[1])
    for _ in range(sweeps):
        log_y = log_values - logsumexp(log_gamma + log_z, axis=1)
        log_columns = logsumexp(log_gamma + log_y[:, None], axis=0)
        log_z = r * (-energy - 1 - log_columns)
    return log_z + log_columns


def kernel_logs(mixture, points):
    """K×n logs of weight times density, for n×d points."""
    parts = zip(mixture.weights, mixture.means, mixture.covariances, strict=True)
    return np.array([np.log(w) + stats.multivariate_normal(m, p).logpdf(points) for w, m, p in parts])


def cells(points, weights, count):
    """Lists of indices, from splitting the cell with the most variance times mass along its principal axis."""

    def survey(members):
        covariance = np.atleast_2d(np.cov(points[:, members], aweights=weights[members], bias=True))
        axis = np.eye(len(points))[np.argmax(np.diag(covariance))]
        for _ in range(8):
            axis = covariance @ axis
            variance = np.linalg.norm(axis)
            axis /= variance
        return variance * weights[members].sum(), axis

    groups = [np.arange(len(weights))]
    while len(groups) < count:
        members = groups.pop(int(np.argmax([survey(group)[0] for group in groups])))
        along = survey(members)[1] @ points[:, members]
        below = along < np.average(along, weights=weights[members])
        groups += [members[below], members[~below]]
    return groups


def normals(key, step, channel, count):
    """SplitMix64 and Box-Muller in float64, in the kernel's order: 64 cosines, then 64 sines."""

    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    golden = 0x9E3779B97F4A7C15
    stream = mix((mix((key + step * golden) % 2**64) + channel * golden) % 2**64)
    words = np.array([mix((stream + pair * golden) % 2**64) for pair in range(count // 2)], np.uint64)
    turns = words.astype(np.uint32).astype(np.int32)
    radii = np.sqrt(-2 * np.log(((words >> np.uint64(32)) + 0.5) / 2**32)) * np.where(turns & 1, -1, 1)
    angles = turns * (np.pi / 2**32)
    return np.hstack([(radii * np.cos(angles)).reshape(-1, 64), (radii * np.sin(angles)).reshape(-1, 64)]).ravel()
