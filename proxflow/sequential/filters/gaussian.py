"""What the Kalman and the unscented filter share: the belief is Gaussians, and each step is an `Image` of them."""

from abc import abstractmethod
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from proxflow.common.arrays import Array
from proxflow.densities.method import Density, Simulation
from proxflow.densities.mixture import no_density
from proxflow.densities.sources.base import describe_flat
from proxflow.errors import DivergedError
from proxflow.expressions.graph import Node, uses
from proxflow.gaussians.square_root import Gaussians, Image, condition, predict
from proxflow.laws.gaussians import Frame, Mixture, is_regular
from proxflow.laws.initial import GaussianStart
from proxflow.models.rules import Event
from proxflow.models.sensor import GaussianErrors, Sensor
from proxflow.outputs.certainty import is_shut
from proxflow.paths.particles import Drawn
from proxflow.paths.seeds import new_key
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.base import FORGETS, CompiledRun, Filter, Innovation, Moments, Records
from proxflow.sequential.filters.particle import ParticleFilter
from proxflow.sequential.filters.pathless import PathlessFilter
from proxflow.sequential.passes.base import DeclinedError, Filtered
from proxflow.sequential.readings import GaussianReading, Prediction, Reading
from proxflow.sequential.readings.gaussian import MeasuredReading
from proxflow.sequential.setup import Setup
from proxflow.sequential.timeline import Change, Marks, Stop, Timeline


class GaussianBelief(NamedTuple):
    """The law of the state at a time, given the readings so far."""

    law: Gaussians
    time: float
    nonlinearity: float = 0.0
    """How far the true law may be from it, in standard deviations. Older nonlinearities count for less."""
    squared_nonlinearities: float = 0.0
    """Their sum over the whole run."""
    drawn: Drawn | None = None


def gaussian_objection(scenario: Scenario) -> str | None:
    """What any filter lacks that knows only means and covariances."""
    rules = scenario.system.rules
    if not all(isinstance(sensor.errors, GaussianErrors) for sensor in scenario.sensors):
        return "Gaussian errors, given by `function` and `covariance` or by `normal` laws with no cut"
    if rules.remembers:
        return FORGETS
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
    first = scenario.request.start_time
    last = scenario.reading_times[-1]
    read = [node for sensor in scenario.sensors for node in sensor.errors.nodes]
    is_seen = uses(read, [scenario.system.states[state] for state in event.resets])
    return is_shut(event, first, last if is_seen or event.times is not None else max(np.nextafter(last, first), first))


class GaussianFilter(PathlessFilter):
    """A filter whose subclass says only how the equation, a reset and a sensor map a Gaussian."""

    source: str
    """The name of its density in the diagnostics."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        super().__init__(scenario, setup)
        self._last_reading = scenario.reading_times[-1]
        self._events = scenario.system.rules.events

    @abstractmethod
    def first_law(self) -> GaussianBelief: ...

    @abstractmethod
    def flow(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        """Predicts by the equation alone."""

    @abstractmethod
    def reset(self, belief: GaussianBelief, cause: Event | Sensor, known: Array) -> GaussianBelief:
        """Applies an event or a sensor's `then`, whose uniform symbols have these values."""

    @abstractmethod
    def measure(
        self, belief: GaussianBelief, reading: MeasuredReading
    ) -> tuple[GaussianBelief, Image, GaussianReading]:
        """The belief with any nonlinearity, its image under the sensor, and the reading with a fixed error."""

    @abstractmethod
    def density_error(self, belief: GaussianBelief) -> float: ...

    @abstractmethod
    def can_forecast(self, belief: GaussianBelief) -> bool:
        """Whether the law stays Gaussian from the last reading to the end."""

    @abstractmethod
    def forward_pass(self, belief: GaussianBelief, marks: Marks, end: float) -> Filtered:
        """Runs its kernel from the start to the `pass_end`. It may raise DeclinedError."""

    def pass_end(self, timeline: Timeline) -> float:
        return float(self._last_reading)

    def filtered(self, belief: GaussianBelief, timeline: Timeline) -> tuple[CompiledRun, Marks, Filtered] | None:
        """Runs the compiled pass, and leaves the laws at the marks as arrays."""
        marks = timeline.marks(end := self.pass_end(timeline), self.most_instants)
        try:
            with self.setup.run.clock("proximal"):
                filtered = self.forward_pass(belief, marks, end)
        except DeclinedError:
            return None
        last = GaussianBelief(filtered.last, end, *filtered.nonlinearities[-1].tolist())
        return CompiledRun(end, last, Records([], [], filtered.series), []), marks, filtered

    def run_compiled(self, belief: GaussianBelief, timeline: Timeline) -> CompiledRun | None:
        if not (found := self.filtered(belief, timeline)):
            return None
        compiled, (times, outputs, in_history), filtered = found
        means = filtered.kept.means
        roots = filtered.kept.roots
        times = times.tolist()
        for row in np.flatnonzero(outputs >= 0).tolist():
            law = Gaussians(np.ones(1), means[row : row + 1], roots[row : row + 1])
            compiled.outputs.append(
                (int(outputs[row]), GaussianBelief(law, times[row], *filtered.nonlinearities[row].tolist()))
            )
        moments = zip(times, means, filtered.kept.mixture().covariances, strict=True)
        compiled.records.history.extend(compress(moments, in_history.tolist()))
        return compiled

    def start(self) -> GaussianBelief:
        return self._arrived(self.first_law())

    def change(self, belief: GaussianBelief, change: Change) -> GaussianBelief:
        with self.setup.run.clock("proximal"):
            if change.sensor is None:
                return self._fired(belief)
            change.sensor.reset(belief.law.means.T, change.row, belief.law.weights)  # It fails if that is not finite.
            return self.reset(belief, change.sensor, change.sensor.known[change.row])

    def predict(self, belief: GaussianBelief, stop: Stop) -> tuple[GaussianBelief, list[Moments]]:
        """The history is a branch of its own, so that it changes nothing else."""
        passed = []
        branch = belief
        with self.setup.run.clock("proximal"):
            for time in self.instants(stop).tolist():
                branch = self.forward(branch, time)
                passed.append((time, *self.moments(branch)))
            return self.forward(belief, stop.time) if stop.time > belief.time else belief, passed

    def forward(self, belief: GaussianBelief, time: float) -> GaussianBelief:
        timed = self.scenario.system.rules.times if self._events else np.empty(0)
        for end in [*timed[timed.searchsorted(belief.time, "right") : timed.searchsorted(time)].tolist(), time]:
            belief = self._arrived(self.flow(belief, end))
        if not belief.law.is_finite():
            raise DivergedError(f"The exact moments are not finite at t = {time:.6g}. Use an earlier last time.")
        return belief

    def update(self, belief: GaussianBelief, reading: Reading) -> tuple[GaussianBelief, Innovation]:
        assert isinstance(reading, MeasuredReading)
        with self.setup.run.clock("proximal"):
            belief, image, reading = self.measure(belief, reading)
            resolution = None
            if reading.is_exact:
                mean, covariance = self.moments(belief)
                resolution = reading.resolution(mean[:, None], np.sqrt(covariance.diagonal()))
            prediction = _prediction(belief.law, image, reading, resolution)
            law = belief.law
            log = 0.0
            if reading.is_used:
                given = slice(None) if reading.count == len(reading.given) else reading.given
                joint = Image(image.means, image.slopes[:, given], np.hstack([image.noise[given], reading.noise.root]))
                law, log = condition(law, joint, reading.innovations(image.means.T).T, resolution)
        if reading.is_exact and not np.isfinite(log):
            raise reading.impossible()
        return belief._replace(law=law), Innovation(reading, log, self.scenario.ensemble, prediction)

    def moments(self, belief: GaussianBelief) -> tuple[Array, Array]:
        return belief.law.mixture().moments()

    def mixture(self, belief: GaussianBelief) -> Mixture:
        return belief.law.mixture()

    def draw(self, belief: GaussianBelief) -> Drawn:
        points = GaussianStart(belief.law.mixture()).sample(self.scenario.ensemble, self.generator)
        return points, *self.fired(belief.time)

    def fired(self, time: float) -> tuple[list[int], list[float]]:
        """How often each event has by this time, and when it first did."""
        start = self.scenario.request.start_time
        acted = self.scenario.system.rules.fired_at_start
        fired = []
        for event in self._events:
            times = np.empty(0) if event.times is None else event.times
            fired.append(times[(times > start if event.name in acted else times >= start) & (times <= time)])
        return [len(times) for times in fired], [times.min(initial=time) for times in fired]

    def density(self, belief: GaussianBelief, law: Mixture, simulation: Simulation) -> Density:
        if is_regular(law.covariances):
            logs = law.log_density(simulation.returned())
            return Density(logs, self.density_error(belief), law, notes={"density_source": self.source})
        size = law.means.shape[1]
        rank = min(Frame.of(np.zeros(size), law.covariances[0]).rank, size - 1)
        return Density(warnings=[no_density(describe_flat(rank, size), belief.time)])

    def hands_over(self, belief: GaussianBelief, stop: Stop) -> bool:
        """Paths take over after the last reading, if the forecast is more than Gaussians can hold."""
        time = belief.time
        is_due = stop.time > time or any(one.level and not is_shut(one, time, time) for one in self._events)
        return time == self._last_reading and is_due and not self.can_forecast(belief)

    def successor(self, belief: GaussianBelief, stop: Stop) -> tuple[Filter, Any] | None:
        if not self.hands_over(belief, stop):
            return None
        time = belief.time
        particles = self.particles(belief)
        paths = ParticleFilter(self.scenario, self.setup._replace(strict=False))
        drawn = particles.state[: self.scenario.system.dimension].copy()
        if instants := self.propagator.plan(time, time).stepper.instants:
            particles = particles._replace(state=np.ascontiguousarray(particles.state))
            instants.reseed(particles.state, new_key(self.generator))
            instants.take_over(particles.state, time)
        is_kept = np.array_equal(drawn, particles.state[: len(drawn)])
        return paths, paths.resume(particles, GaussianStart(belief.law.mixture()) if is_kept else None)

    def _arrived(self, belief: GaussianBelief) -> GaussianBelief:
        return belief if not self._events or belief.time in self.propagator.postponed else self._fired(belief)

    def _fired(self, belief: GaussianBelief) -> GaussianBelief:
        skipped = self.scenario.system.rules.fired_at_start if belief.time == self.scenario.request.start_time else ()
        for event in self._events:
            if event.resets and event.is_due(belief.time) and event.name not in skipped:
                belief = self.reset(belief, event, np.full(2, belief.time))
        return belief


def _prediction(law: Gaussians, image: Image, reading: GaussianReading, resolution: Array | None) -> Prediction:
    spreads = image.slopes @ image.slopes.mT + image.noise @ image.noise.T + reading.covariance
    means = image.means
    variances = spreads.diagonal(0, 1, 2).copy()
    if not np.isfinite((means + variances)[:, reading.given].sum()):
        raise reading.not_finite()
    if resolution is not None:  # A value that is known, and agrees, has the residual 0.
        variances[:, reading.given] += (variances[:, reading.given] < resolution**2) * (1e4 * resolution) ** 2
    if reading.periods.any():
        means = np.where(reading.given, reading.values - reading.nearest(reading.values[:, None] - means.T).T, means)
    moments = Mixture(law.weights, means, spreads).moments()
    if len(means) > 1:
        return Prediction(*moments, *reading.predicted(means.T.copy(), variances.T, law.weights, are_draws=False)[2:])
    std = np.sqrt(variances[0])
    return Prediction(*moments, (reading.values - means[0]) / std, means + ndtri(reading.levels)[:, None] * std)


def new_states(scenario: Scenario, cause: Event | Sensor) -> tuple[list[Node], list[Node]]:
    """The uniform symbols that it may use, and the new value of every state."""
    system = scenario.system
    nodes = [cause.resets.get(index, state) for index, state in enumerate(system.states)]
    return cause.symbols if isinstance(cause, Sensor) else system.uniform, nodes


def through(belief: GaussianBelief, image: Image) -> GaussianBelief:
    return belief._replace(law=predict(belief.law, image))
