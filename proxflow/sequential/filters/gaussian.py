"""What the Kalman and the unscented filter share: the belief is Gaussians, and each step is an `Image` of them."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from proxflow.common.arrays import Array
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import no_density
from proxflow.densities.sources.base import describe_flat
from proxflow.errors import DivergedError
from proxflow.expressions.assembler import Table
from proxflow.expressions.factors import conjuncts
from proxflow.expressions.graph import CONSTANT, UNIFORM, Node, degree, uses
from proxflow.gaussians.square_root import Gaussians, Image, condition, predict
from proxflow.laws.gaussians import Frame, Mixture, is_regular
from proxflow.laws.initial import GaussianStart
from proxflow.models.rules import Event
from proxflow.models.sensor import GaussianErrors
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import Filter, Innovation, Moments
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.filters.pathless import PathlessFilter
from proxflow.sequential.readings import GaussianReading, Prediction, Reading, normal_scores
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Stop


class GaussianBelief(NamedTuple):
    law: Gaussians
    time: float
    departure: float = 0.0
    """How far the true law may be from it, in standard deviations. Older departures count for less."""
    squared_departures: float = 0.0
    """Their sum over the whole run."""


def gaussian_objection(scenario: Scenario) -> str | None:
    """What any filter lacks that knows only means and covariances."""
    assert scenario.sensor
    rules = scenario.system.rules
    if not isinstance(scenario.sensor.errors, GaussianErrors):
        return "Gaussian errors, given by `function` and `covariance`"
    if rules.mirrors or rules.periods or rules.stopped_at_start or any(event.is_wall for event in rules.events):
        return "a model with no walls, and no path that has stopped"
    for event in rules.events:
        if not is_plain(event) and not is_late(event, scenario):
            return (
                f"events at given times that do the same to every path, with no stop, `draws` or `if` on a state, up "
                f"to the last observation, and `{event.name}` is not one"
            )
    return None


def is_plain(event: Event) -> bool:
    """Whether it does the same to every path, at the same times."""
    return event.times is not None and not (event.stops or event.uniforms or event.guards)


def is_late(event: Event, scenario: Scenario) -> bool:
    """Whether it cannot fire until after the last reading, or else at that very time and unseen by it."""
    assert scenario.sensor and isinstance(scenario.sensor.errors, GaussianErrors)
    first, last = scenario.request.start_time, scenario.sensor.times[-1]
    is_seen = uses(scenario.sensor.errors.function, [scenario.system.states[state] for state in event.resets])
    return is_shut(event, first, last if is_seen or event.times is not None else max(np.nextafter(last, first), first))


def is_shut(event: Event, first: float, last: float) -> bool:
    if event.times is not None:
        return not ((event.times >= first) & (event.times <= last)).any()
    needed = conjuncts(event.rate) if event.rate else [*event.guards, *(event.level.window if event.level else ())]
    # One that is straight in time, and false at two times, is false between them.
    gates = [one for one in needed if one.rank == CONSTANT or _is_straight_in_time(one)]
    graph = event.happened.graph
    return bool(gates) and not Table([graph.time, graph.middle], gates)(np.array([[first, last]] * 2)).any(axis=1).all()


def _is_straight_in_time(condition: Node) -> bool:
    is_comparison = condition.rank == UNIFORM and condition.op in ("less", "less_equal")
    return is_comparison and degree(condition.args, [condition.graph.time, condition.graph.middle]) == 1


class GaussianFilter(PathlessFilter):
    source: str
    """Of its density, for the diagnostics."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        assert scenario.sensor
        self._last_reading, self._events = scenario.sensor.times[-1], scenario.system.rules.events

    @abstractmethod
    def first_law(self) -> GaussianBelief: ...

    @abstractmethod
    def flow(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        """By the equation alone."""

    @abstractmethod
    def reset(self, belief: GaussianBelief, event: Event) -> GaussianBelief: ...

    @abstractmethod
    def measure(self, belief: GaussianBelief, reading: GaussianReading) -> tuple[GaussianBelief, Image]:
        """The image under the sensor's function, with no error. The belief comes back with any departure."""

    @abstractmethod
    def density_error(self, belief: GaussianBelief) -> float: ...

    @abstractmethod
    def can_forecast(self, belief: GaussianBelief) -> bool:
        """Whether the law stays Gaussian from the last reading to the end."""

    def start(self) -> GaussianBelief:
        return self._fired(self.first_law(), self.scenario.system.rules.fired_at_start)

    def predict(self, belief: GaussianBelief, stop: Stop) -> tuple[GaussianBelief, list[Moments]]:
        """The history is a branch of its own, so that it changes nothing else."""
        passed, branch = [], belief
        with self.setup.run.clock("proximal"):
            for time in self.instants(stop).tolist():
                branch = self.forward(branch, time)
                passed.append((time, *self.moments(branch)))
            return self.forward(belief, stop.time) if stop.time > belief.time else belief, passed

    def forward(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        timed = self.scenario.system.rules.times if self._events else np.empty(0)
        for end in [*timed[timed.searchsorted(belief.time, "right") : timed.searchsorted(time)].tolist(), time]:
            belief = self._fired(self.flow(belief, end))
        if not belief.law.is_finite():
            raise DivergedError(f"The exact moments are not finite at t = {time:.6g}. Use an earlier last time.")
        return belief

    def update(self, belief: GaussianBelief, reading: Reading) -> tuple[GaussianBelief, Innovation]:
        assert isinstance(reading, GaussianReading)
        with self.setup.run.clock("proximal"):
            belief, image = self.measure(belief, reading)
            prediction, law, log = self._prediction(belief.law, image, reading), belief.law, 0.0
            if reading.count:
                given = slice(None) if reading.count == len(reading.given) else reading.given
                noise = np.hstack([image.noise[given], reading.noise.root])
                image, innovations = (
                    Image(image.means, image.slopes[:, given], noise),
                    reading.innovations(image.means.T),
                )
                law, log = condition(law, image, innovations.T)
        return belief._replace(law=law), Innovation(reading, log, self.scenario.ensemble, prediction)

    def moments(self, belief: GaussianBelief) -> tuple[Array, Array]:
        return belief.law.mixture().moments()

    def mixture(self, belief: GaussianBelief) -> Mixture:
        return belief.law.mixture()

    def draw(self, belief: GaussianBelief) -> tuple[Array, Sequence[Any], Sequence[Any]]:
        start, acted = self.scenario.request.start_time, self.scenario.system.rules.fired_at_start
        fired = []
        for event in self._events:
            times = np.empty(0) if event.times is None else event.times
            fired.append(times[(times > start if event.name in acted else times >= start) & (times <= belief.time)])
        points = GaussianStart(belief.law.mixture()).sample(self.scenario.ensemble, self.generator)
        return points, [len(times) for times in fired], [times.min(initial=belief.time) for times in fired]

    def density(self, belief: GaussianBelief, law: Mixture, simulation: Simulation) -> Density:
        if is_regular(law.covariances):
            logs = law.log_density(simulation.returned())
            return Density(logs, self.density_error(belief), law, notes={"density_source": self.source})
        size = law.means.shape[1]
        rank = min(Frame.of(np.zeros(size), law.covariances[0]).rank, size - 1)
        return Density(warnings=[no_density(describe_flat(rank, size), belief.time)])

    def successor(self, belief: GaussianBelief, stop: Stop) -> tuple[Filter, Any] | None:
        """Paths take over after the last reading, if the forecast is more than Gaussians can hold."""
        time = belief.time
        is_due = stop.time > time or any(one.level and not is_shut(one, time, time) for one in self._events)
        if time != self._last_reading or not is_due or self.can_forecast(belief):
            return None
        particles, paths = self.particles(belief), ParticleFilter(self.scenario, self.setup._replace(strict=False))
        drawn = particles.state[: self.scenario.system.dimension].copy()
        if instants := self.propagator.plan(time, time).stepper.instants:
            instants.reseed(particles.state, self.generator)
            instants.take_over(particles.state, time)
        is_kept = np.array_equal(drawn, particles.state[: len(drawn)])
        return paths, paths.resume(particles, GaussianStart(belief.law.mixture()) if is_kept else None)

    def _fired(self, belief: GaussianBelief, skipped: Any = ()) -> GaussianBelief:
        for event in self._events:
            if event.resets and event.is_due(belief.time) and event.name not in skipped:
                belief = self.reset(belief, event)
        return belief

    def _prediction(self, law: Gaussians, image: Image, reading: GaussianReading) -> Prediction:
        spreads = image.slopes @ image.slopes.mT + image.noise @ image.noise.T + reading.covariance
        if not np.isfinite(image.means.sum() + spreads.sum()):
            raise reading.not_finite()
        means = reading.values - reading.nearest(reading.values[:, None] - image.means.T).T
        means = np.where(reading.given, means, image.means) if reading.is_periodic else image.means
        scores = (reading.values - means) / np.sqrt(spreads.diagonal(0, 1, 2))
        residuals = scores[0] if len(scores) == 1 else normal_scores(scores.T, law.weights)
        return Prediction(*Mixture(law.weights, means, spreads).moments(), residuals)


def reset_states(scenario: Scenario, event: Event) -> list[Any]:
    """The new value of every state."""
    return [event.resets.get(index, state) for index, state in enumerate(scenario.system.states)]


def through(belief: GaussianBelief, image: Image) -> GaussianBelief:
    return belief._replace(law=predict(belief.law, image))
