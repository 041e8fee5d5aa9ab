"""A request, checked and turned into mathematics."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from api_schemas.initial import LawError, ParticleLaw, StationaryLaw
from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.common.arrays import Array
from proxflow.expressions.graph import JUMPS, VARYING, Node, walk
from proxflow.laws.alignment import aligned
from proxflow.laws.copula import CopulaStart
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import JoinedStart, ParticleStart, Start, read_start
from proxflow.models import BUILDERS
from proxflow.models.discontinuities import Measure, jumping_switches
from proxflow.models.edges import Edge, find_edges
from proxflow.models.event_reader import Calendar
from proxflow.models.inputs import read_series
from proxflow.models.narrow_features import NarrowFeatures, find_narrow_features
from proxflow.models.probe import Probe
from proxflow.models.rule_checks import check_rules
from proxflow.models.rule_reader import names_of, read_periods, with_rules
from proxflow.models.rules import Rules
from proxflow.models.scope import Scope
from proxflow.models.sensor import Sensor
from proxflow.models.sensor_reader import read_sensor
from proxflow.models.system import System
from proxflow.requests.counts import check_counts
from proxflow.requests.formulas import evaluated
from proxflow.requests.stationary import LongRun, frozen, stand_in

# The defaults that the request's schema states.
_PARTICLES = 1_000
_STEPWISE_PARTICLES = 400
_ENSEMBLE = 20_000
_STEP_ALLOWANCE = 64
"""How many times its limit of operations a model may reach once several integrators and a method build on it."""


@dataclass(eq=False)
class Scenario:
    """An equation, the law that it starts from, and what is asked about it."""

    request: Request
    limits: Limits
    system: System
    start: Start
    expectations: dict[str, Node]
    particles: int
    ensemble: int
    sensors: Sequence[Sensor] = ()
    whole: "Scenario | None" = None
    """The job, if this is one interval of its filter."""
    long_run: LongRun | None = None
    """A stationary start, once it has been found. Until then `start` only stands in for it."""
    planes: dict[str, list[Node]] = field(default_factory=dict)
    """The two expressions of each region that is read at the output times."""
    exceeded: Collection[str] = ()
    """The tables that are read at a constant beyond their ends."""

    @property
    def seed(self) -> int:
        return self.request.seed or 0

    @cached_property
    def density_states(self) -> list[int]:
        """The states under `method.states`, unless they are all the states in their order."""
        names = getattr(self.request.method, "states", None) or []
        return [] if names == self.system.names else [self.system.names.index(name) for name in names]

    @cached_property
    def reading_times(self) -> Array:
        """The times of all the sensors' readings, in order and each once."""
        times = [sensor.times for sensor in self.sensors]
        return times[0] if len(times) == 1 else np.unique(np.concatenate([[], *times]))

    @cached_property
    def start_error(self) -> LawError | None:
        """The sampling error that an earlier job left in the initial law, or None if the law is exact."""
        if self.whole or not _start_error(self.request):
            return self.whole.start_error if self.whole else None
        return getattr(aligned(self.request.initial, self.system.names)[0], "error", None)

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.system, self.start, self.request.start_time, self.request.times[-1])

    @cached_property
    def edges(self) -> list[Edge]:
        if self.whole:
            return self.whole.edges
        return [] if self.system.has_linear_equation else find_edges(self.probe)

    @cached_property
    def narrow_features(self) -> NarrowFeatures:
        span = self.request.times[-1] - self.request.start_time
        return self.whole.narrow_features if self.whole else find_narrow_features(self.system, lambda: self.probe, span)

    def part(self, start: Start, first: float, times: list[float]) -> "Scenario":
        """The same job from another law and time."""
        request = self.request.model_copy(update={"start_time": first, "times": times})
        return replace(self, request=request, start=start, whole=self.whole or self)

    def is_discontinuous(self, nodes: list[Node], measure: Measure) -> bool:
        """Whether expressions jump on a surface in the state."""
        return any(node.op in JUMPS for node in walk(nodes, VARYING)) and any(
            jumping_switches(self.probe, nodes, measure)
        )


def read_scenario(
    request: Request, limits: Limits, long_run: LongRun | None = None, still: Collection[str] = ()
) -> Scenario:
    """Builds the system, the start and what is asked. The equation is not to move the states that are `still`."""
    check_counts(request, limits)
    scope = Scope(request.model.state_names, request.model.parameters, limits)
    for name, series in (request.model.inputs or {}).items():
        scope.declare(name, read_series(name, series, scope.graph, request.start_time, request.times[-1]))
    scope.define(request.model)
    scope.needs_energy = request.entropy or request.method.type == "stepwise"
    request = evaluated(request, scope.number)
    start = read_start(request.initial, request.model.state_names)
    scope.periods = read_periods(request.model, scope)
    system = BUILDERS[request.model.type](request.model, scope)
    system = frozen(system, still) if still else system
    if isinstance(request.initial, StationaryLaw):
        start = long_run.start if long_run else stand_in(request, system, limits)
    fired = long_run.fired if long_run else getattr(request.initial, "fired", None) or ()
    system = _with_rules(request, scope, system, start, set(fired), limits)
    happened = {event.name: event.happened for event in system.rules.events} | names_of(system.rules.extremes)
    expectations = {
        name: scope.read(expression, "expectations", name, local=happened)
        for name, expression in (request.expectations or {}).items()
    }
    planes = {
        name: [scope.read(text, "regions", name, "of", axis, local=happened) for axis, text in enumerate(region.of)]
        for name, region in (request.regions or {}).items()
        if region.event is None
    }
    sensors = [read_sensor(one, request.sensor_place(index), scope) for index, one in enumerate(request.sensors)]
    system = _with_supports(system, start, sensors)
    scope.graph.budget *= _STEP_ALLOWANCE
    sizes = _resolve_sizes(request, system, start)
    return Scenario(
        request, limits, system, start, expectations, *sizes, sensors, None, long_run, planes, scope.exceeded
    )


def _start_error(request: Request) -> LawError | None:
    return getattr(request.initial, "error", None)


def _with_rules(
    request: Request, scope: Scope, system: System, start: Start, fired: set[str], limits: Limits
) -> System:
    model = request.model
    stopped = any(getattr(request.initial, "stopped", None) or ())
    if not (model.boundaries or model.events or model.extremes or stopped):
        return system
    probe = Probe(system, start, request.start_time, request.times[-1])
    rules = Rules(
        outputs=request.times,
        span=probe.span,
        most_firings=limits.max_firings,
        stopped_at_start=stopped,
        fired_at_start=fired,
    )
    given = [time for event in (model.events or {}).values() for time in event.at or ()]
    named = np.concatenate([request.times, given, *(sensor.times for sensor in request.sensors)])
    calendar = Calendar(request.start_time, request.times[-1], named, limits.max_event_times - len(given))
    system = with_rules(request, scope, probe, rules, calendar)
    check_rules(system, probe)
    return system


def _with_supports(system: System, start: Start, sensors: Sequence[Sensor]) -> System:
    """An uncertain parameter stays within the ends of its law."""
    if not isinstance(start, IndependentStart | JoinedStart | CopulaStart):
        return system
    rules = system.rules
    moved = {*rules.periods, *(wall.state for wall in rules.mirrors), *(i for one in rules.events for i in one.resets)}
    moved |= {*map(system.states.index, system.flowing), *(state for one in sensors for state in one.resets)}
    supports = {state: ends for state, ends in start.supports.items() if state not in moved}
    return replace(system, rules=replace(rules, supports=supports))


def _resolve_sizes(request: Request, system: System, start: Start) -> tuple[int, int]:
    """The numbers of points to return and of paths to run."""
    method = request.method.type
    given = request.ensemble
    particles = isinstance(start, ParticleStart)
    # With no noise, more copies of given points would only repeat the same paths.
    repeats = (
        not system.is_random
        and not (request.observations and _start_error(request))
        and (particles or not start.moments()[1].any())
    )
    few = repeats or method == "stepwise" or (particles and method == "samples" and not request.observations)
    usual = 0 if few else _ENSEMBLE
    if isinstance(request.initial, ParticleLaw):
        rows = len(request.initial.points)
        return rows, rows * max(1, -(-(given or usual) // rows))
    returned = _STEPWISE_PARTICLES if method == "stepwise" else _PARTICLES
    returned = request.particles or min(returned, given or returned)
    return returned, given or max(returned, usual)
