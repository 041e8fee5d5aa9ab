"""The law at the start time."""

import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from api_schemas.initial import GaussianLaw, GaussianMixtureLaw, IndependentLaw, InitialLaw, MarginalsLaw, ParticleLaw
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.laws.alignment import aligned
from proxflow.laws.charts import Warp, inside_only
from proxflow.laws.confined import Confined
from proxflow.laws.copula import CopulaStart
from proxflow.laws.covariances import as_matrix, checked, checked_correlation
from proxflow.laws.gaussians import LOG_FLOOR, Mixture, cloud_moments, is_regular, square_root
from proxflow.laws.independent import IndependentStart
from proxflow.laws.region import Region


@dataclass(eq=False)
class GaussianStart:
    """A Gaussian or a mixture of them, which may be singular."""

    law: Mixture
    has_moments = True

    @cached_property
    def has_density(self) -> bool:
        return is_regular(self.law.covariances)

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        """At n×d points, of the law as a region wraps and folds it."""
        return (self.law if region is None else Confined(self.law, region)).log_density(points)

    def moments(self) -> tuple[Array, Array]:
        return self.law.moments()

    @cached_property
    def _roots(self) -> Array:
        return square_root(self.law.covariances)

    def components(self, most: int) -> Mixture | None:
        return self.law if len(self.law) <= most else None

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """d×count draws."""
        law = self.law
        roots = self._roots
        if len(law) == 1 and not roots.any():
            return np.repeat(law.means.T, count, axis=1)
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


@dataclass(eq=False)
class ParticleStart:
    """Given points with weights, which are the law itself and not draws from it."""

    points: Array
    """n×d"""
    weights: Array
    has_moments = True
    has_density = False

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        return np.full(len(points), np.nan)

    def moments(self) -> tuple[Array, Array]:
        return cloud_moments(self.points.T, self.weights)

    def components(self, most: int) -> Mixture | None:
        """The particles that have weight, as Gaussians with no spread."""
        keep = self.weights > 0
        size = self.points.shape[1]
        if keep.sum() > most:
            return None
        return Mixture(self.weights[keep], self.points[keep], np.zeros((keep.sum(), size, size)))

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.points[generator.choice(len(self.points), count, p=self.weights)].T

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Whole copies of the particles, one after another, which share each particle's weight."""
        copies = count // len(self.points)
        return np.tile(self.points.T, copies), np.tile(self.weights / copies, copies)


@dataclass(eq=False)
class JoinedStart:
    """An earlier law, in which some `states` are drawn from laws of their own."""

    base: GaussianStart | ParticleStart
    states: list[int]
    added: IndependentStart

    @property
    def has_moments(self) -> bool:
        return self.added.has_moments

    @property
    def has_density(self) -> bool:
        return self.base.has_density and self.added.has_density

    @property
    def supports(self) -> dict[int, tuple[float, float]]:
        return {self.states[index]: ends for index, ends in self.added.supports.items()}

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        """The base has a Gaussian in the place of each added law, which is taken out again at its peak."""
        mean, covariance = self.added.moments()
        centred = points.copy()
        centred[:, self.states] = mean
        own = self.added.log_density(points[:, self.states]) + np.log(2 * np.pi * np.diag(covariance)).sum() / 2
        return np.maximum(self.base.log_density(centred, region) + own, LOG_FLOOR)

    def moments(self) -> tuple[Array, Array]:
        mean, covariance = (part.copy() for part in self.base.moments())
        covariance[np.ix_(self.states, self.states)] = self.added.moments()[1]
        return mean, covariance

    def components(self, most: int) -> None:
        """No Gaussians make it up exactly."""

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self._completed(self.base.sample(count, generator), generator)

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        points, weights = self.base.ensemble(count, generator)
        return self._completed(points, generator), weights

    def _completed(self, points: Array, generator: np.random.Generator) -> Array:
        points[self.states] = self.added.sample(points.shape[1], generator)
        return points


@dataclass(eq=False)
class WarpedStart:
    """Another start, in the coordinates of a warp. Its moments are only those of some draws."""

    plain: "Start"
    warp: Warp
    has_moments = False

    @property
    def has_density(self) -> bool:
        return self.plain.has_density

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        outward = self.warp.outward(points.T)
        return self.plain.log_density(outward.T) - self.warp.pull(outward)[1]

    def moments(self) -> tuple[Array, Array]:
        points = self.sample(1024, np.random.default_rng(0))
        return cloud_moments(points, np.full(1024, 1 / 1024))

    def components(self, most: int) -> None:
        """No Gaussians make it up exactly."""

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return inside_only(self.warp.inward(self.plain.sample(count, generator)))

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return self.sample(count, generator), np.full(count, 1 / count)


@dataclass(eq=False)
class SampledStart:
    """A law that is known only by weighted draws, as a filter's is."""

    draws: ParticleStart
    has_density: bool
    fitted: Mixture | None = None
    """To the draws, for a method that must have a density to start from."""
    has_moments = False

    def moments(self) -> tuple[Array, Array]:
        return self.draws.moments()

    def components(self, most: int) -> None:
        """The draws are not the law."""

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.draws.sample(count, generator)

    def ensemble(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Fewer paths than there are draws take the first."""
        weights = self.draws.weights[:count]
        return ParticleStart(self.draws.points[:count], weights / weights.sum()).ensemble(count, generator)

    def log_density(self, points: Array, region: Region | None = None) -> Array:
        return (self.fitted or self.draws).log_density(points)


Start = GaussianStart | ParticleStart | IndependentStart | CopulaStart | JoinedStart | WarpedStart | SampledStart


def outline(start: Start) -> Mixture:
    """Gaussians that lie about where a start does."""
    mean, covariance = start.moments()
    return start.components(sys.maxsize) or Mixture.single(mean, covariance)


def simplified(start: Start) -> Start:
    """As one Gaussian, if each state has a number or a normal law."""
    return GaussianStart(outline(start)) if isinstance(start, IndependentStart) and start.is_gaussian else start


def has_given_values(start: Start) -> bool:
    """Whether some state has an `empirical` law."""
    own = (
        start.added if isinstance(start, JoinedStart) else start.marginals if isinstance(start, CopulaStart) else start
    )
    return isinstance(own, IndependentStart) and bool(own.discrete)


def read_start(law: InitialLaw, states: list[str]) -> Start:
    start: Start
    law, added = aligned(law, states)
    if isinstance(law, GaussianLaw):
        covariance = as_matrix(law.covariance, len(law.mean))[None]
        start = GaussianStart(Mixture(np.ones(1), np.array([law.mean]), _checked(covariance, "covariance")))
    elif isinstance(law, GaussianMixtureLaw):
        weights = _normalised(np.array(law.weights))
        means = np.array(law.means)
        covariances = np.array([as_matrix(entry, means.shape[1]) for entry in law.covariances])
        start = GaussianStart(Mixture(weights, means, _checked(covariances, "covariances")).select(weights > 0))
    elif isinstance(law, ParticleLaw):
        weights = np.ones(len(law.points)) if law.weights is None else np.array(law.weights)
        if law.log_weights is not None:
            weights = np.exp(np.array(law.log_weights) - max(law.log_weights))
        start = ParticleStart(np.array(law.points), _normalised(weights))
    elif isinstance(law, IndependentLaw):
        start = simplified(IndependentStart([law.laws[state] for state in states]))
    elif isinstance(law, MarginalsLaw):
        start = _joined_by_copula(IndependentStart([law.laws[state] for state in states]), law.correlation)
    else:
        raise RequestError.at(
            "A `job` law needs the service that holds the job. In process, use `result.as_initial()`.",
            "initial",
            "type",
        )
    if added:
        assert isinstance(start, GaussianStart | ParticleStart)
        start = JoinedStart(start, list(added), IndependentStart(list(added.values())))
    if error := getattr(law, "error", None):
        place = ("initial", "error", "mean_covariance")
        checked(np.array([error.mean_covariance]), lambda detail, _: RequestError.at(detail, *place))
    mean, covariance = start.moments()
    if not (np.abs(mean) < 1e140).all() or not (np.abs(covariance) < 1e280).all():
        raise RequestError.at("States must be finite and smaller than 1e140. Use other units.", "initial")
    return start


def _joined_by_copula(marginals: IndependentStart, given: list[list[float]]) -> Start:
    correlation = checked_correlation(given, "initial", "The spreads of the states belong in their laws.")
    mean, covariance = marginals.moments()
    covariance = correlation * np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    if marginals.is_gaussian:
        return GaussianStart(Mixture.single(mean, covariance))
    return CopulaStart(marginals, correlation) if np.tril(covariance, -1).any() else marginals


def _normalised(weights: Array) -> Array:
    weights = weights / weights.max()
    return weights / weights.sum()


def _checked(covariances: Array, field: str) -> Array:
    def refuse(detail: str, index: int) -> RequestError:
        return RequestError.at(detail, "initial", field, *([int(index)] if field == "covariances" else []))

    return checked(covariances, refuse)
