"""The law at the start time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from api_schemas.initial import GaussianLaw, GaussianMixtureLaw, InitialLaw, ParticleLaw
from proxflow.common.arrays import Array, symmetric
from proxflow.errors import RequestError
from proxflow.laws.gaussians import Mixture, cloud_moments, correlation, is_regular, square_root


@dataclass(eq=False)
class GaussianStart:
    law: Mixture

    @cached_property
    def density(self) -> Mixture | None:
        return self.law if is_regular(self.law.covariances) else None

    def moments(self) -> tuple[Array, Array]:
        return self.law.moments()

    def components(self, most: int) -> Mixture | None:
        return self.law if len(self.law) <= most else None

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """d×count draws."""
        law, roots = self.law, square_root(self.law.covariances)
        normals = generator.standard_normal((count, law.means.shape[1]))
        if len(law) == 1:
            return roots[0] @ normals.T + law.means.T
        chosen = generator.choice(len(law), count, p=law.weights)
        points = law.means[chosen]
        for column in range(normals.shape[1]):
            points += roots[chosen, :, column] * normals[:, column, None]
        return points.T

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return self.sample(count, generator), np.full(count, 1 / count)

    def stopped_among(self, count: int) -> Array | None:
        return None


@dataclass(eq=False)
class ParticleStart:
    points: Array
    """n×d"""
    weights: Array
    stopped: Array | None = None
    """Which have stopped already, if any has."""
    density = None

    def moments(self) -> tuple[Array, Array]:
        return cloud_moments(self.points.T, self.weights)

    def components(self, most: int) -> Mixture | None:
        """The particles that have weight, as Gaussians with no spread."""
        keep, size = self.weights > 0, self.points.shape[1]
        if keep.sum() > most:
            return None
        return Mixture(self.weights[keep], self.points[keep], np.zeros((keep.sum(), size, size)))

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.points[generator.choice(len(self.points), count, p=self.weights)].T

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Whole copies of the particles, one after another, which share each particle's weight."""
        copies = count // len(self.points)
        return np.tile(self.points.T, copies), np.tile(self.weights / copies, copies)

    def stopped_among(self, count: int) -> Array | None:
        """Of an `ensemble`."""
        return None if self.stopped is None else np.tile(self.stopped, count // len(self.points))


Start = GaussianStart | ParticleStart


def read_start(law: InitialLaw) -> Start:
    start: Start
    if isinstance(law, GaussianLaw):
        covariance = _as_matrix(law.covariance, len(law.mean))[None]
        start = GaussianStart(Mixture(np.ones(1), np.array([law.mean]), _checked(covariance, "covariance")))
    elif isinstance(law, GaussianMixtureLaw):
        weights, means = _normalised(np.array(law.weights)), np.array(law.means)
        covariances = np.array([_as_matrix(entry, means.shape[1]) for entry in law.covariances])
        start = GaussianStart(Mixture(weights, means, _checked(covariances, "covariances")).select(weights > 0))
    elif isinstance(law, ParticleLaw):
        weights = np.ones(len(law.points)) if law.weights is None else np.array(law.weights)
        if law.log_weights is not None:
            weights = np.exp(np.array(law.log_weights) - max(law.log_weights))
        start = ParticleStart(
            np.array(law.points), _normalised(weights), np.array(law.stopped) if any(law.stopped or ()) else None
        )
    else:
        raise RequestError.at(
            "A `job` law needs the service that holds the job. In process, use `result.as_initial()`.",
            "initial",
            "type",
        )
    mean, covariance = start.moments()
    if not (np.abs(mean) < 1e140).all() or not (np.abs(covariance) < 1e280).all():
        raise RequestError.at("States must be smaller than 1e140. Use larger units.", "initial")
    return start


def _normalised(weights: Array) -> Array:
    weights = weights / weights.max()
    return weights / weights.sum()


def _as_matrix(covariance: float | list[float] | list[list[float]], size: int) -> Array:
    given = np.array(covariance, float)
    return given if given.ndim == 2 else np.eye(size) * given


def _checked(covariances: Array, field: str) -> Array:
    """The stack made exactly symmetric. Tests are on correlations, so that units do not matter."""

    def refuse(detail: str, index: int) -> RequestError:
        return RequestError.at(detail, "initial", field, *([int(index)] if field == "covariances" else []))

    variances = np.diagonal(covariances, axis1=1, axis2=2)
    for index, state in np.argwhere(variances < 0)[:1]:
        raise refuse(f"Variance {state} is negative: {float(variances[index, state])!r}.", index)
    spread, unit = correlation(covariances)
    allowed = spread[:, :, None] * spread[:, None, :]
    for index, i, j in np.argwhere(np.abs(covariances - np.swapaxes(covariances, 1, 2)) > 1e-6 * allowed)[:1]:
        one, other = float(covariances[index, i, j]), float(covariances[index, j, i])
        raise refuse(f"Is not symmetric: entry [{i}][{j}] is {one!r}, but [{j}][{i}] is {other!r}.", index)
    for index, i, j in np.argwhere(np.abs(covariances) > (1 + 1e-6) * allowed)[:1]:
        raise refuse(f"Is not positive semidefinite: entry [{i}][{j}] makes a correlation beyond ±1.", index)
    lowest = np.linalg.eigvalsh(symmetric(unit))[:, 0]
    for index in np.flatnonzero(lowest < -1e-6)[:1]:
        raise refuse(f"Is not positive semidefinite: its correlations have eigenvalue {lowest[index]:.3g}.", index)
    return symmetric(covariances)
