"""What a stationary start asks: the model as it runs before the start time, and the form of the answer."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from api_schemas.events import Boundary, Event
from api_schemas.initial import StationaryLaw
from api_schemas.laws import Normal
from api_schemas.limits import Limits
from api_schemas.models import Model
from api_schemas.request import Request
from api_schemas.result import Notice
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.graph import CONSTANT
from proxflow.laws.gaussians import Mixture
from proxflow.laws.independent import IndependentStart
from proxflow.laws.initial import Start, simplified
from proxflow.models.inputs import value_at
from proxflow.models.scope import Scope
from proxflow.models.system import System

_USUAL_VALUE = 0.618
"""The first guess where `near` gives none. Paths often stick at 0, and a share at 1 too."""
_USUAL_COUNT = 1.0
"""The same for a state that only events move."""
_NARROW = 1e-3
"""The standard deviation of the stand-in, over its mean. It only has to be above 0."""


class LongRun(NamedTuple):
    """A stationary law that was found, or paths on their way to it."""

    start: Start
    source: str = "simulation"
    duration: float = 0.0
    """The burn-in time for which its paths were simulated."""
    fired: Collection[str] = ()
    """The events that have acted on it, and so do not fire at the start merely because their `when` is true."""
    warnings: Sequence[Notice] = ()
    mixture: tuple[Mixture, float] | None = None
    """Gaussians that stand for its density, with their error."""
    settle: Callable[[Array], Array] | None = None
    """Under a mean field, moves draws from it as a crowd of their own, for as long."""


def first_guess(law: StationaryLaw, system: System) -> IndependentStart:
    """Where the search begins."""
    flowing = system.flowing
    usual = (_USUAL_VALUE if x in flowing else _USUAL_COUNT for x in system.states)
    laws = dict(zip(system.names, usual, strict=True)) | law.point(system.names) | (law.add or {})
    return IndependentStart(list(laws.values()))


def stand_in(request: Request, system: System, limits: Limits) -> Start:
    """It has a spread where the long-run law will, so a method or a filter can be checked before that is found."""
    law = request.initial
    assert isinstance(law, StationaryLaw)
    held_model(request, limits)  # For its refusals.
    laws = list(first_guess(law, system).laws)
    for state in system.fed_by(()):
        if system.names[state] not in (law.add or {}) and isinstance(mean := laws[state], float):
            laws[state] = Normal(type="normal", mean=mean, std=_NARROW * (abs(mean) or 1))
    return simplified(IndependentStart(laws))


def held_model(request: Request, limits: Limits) -> Model:
    """The autonomous model: `t` and the inputs are parameters, and only the walls and events that shape the stationary
    law are kept.
    """
    model = request.model
    time = request.start_time
    added = getattr(request.initial, "add", None) or {}
    inputs = {name: value_at(series, time) for name, series in (model.inputs or {}).items()}
    parameters = model.parameters | inputs | {"t": time}
    scope = Scope(model.state_names, parameters, limits)
    scope.define(model)
    walls = {name: wall for name, wall in (model.boundaries or {}).items() if name not in added}
    for name, wall in walls.items():
        _check_wall(name, wall)
    acting = ((name, one) for name, one in (model.events or {}).items() if _acts(name, one, scope, time))
    events = {name: held for name, one in acting if (held := _held_event(name, one, added))}
    changes = {"parameters": parameters, "inputs": None, "boundaries": walls, "events": events, "extremes": None}
    return model.model_copy(update=changes)


def frozen(system: System, names: Collection[str]) -> System:
    """The same system with no drift and no noise on these states."""
    zero = system.graph.zero
    drift = [zero if name in names else f for name, f in zip(system.names, system.drift, strict=True)]
    rows = zip(system.names, system.diffusion, strict=True)
    return replace(system, drift=drift, diffusion=[[zero] * len(row) if name in names else row for name, row in rows])


def _check_wall(name: str, wall: Boundary) -> None:
    if "absorbing" in wall.kinds.values():
        raise RequestError.at(
            f"An absorbing wall leaves `{name}` no stationary law. To stop paths only from the start on, write it as "
            'an event with `when`, `"then": "stop"` and `from` at `start_time`.',
            *("model", "boundaries", name),
        )


def _acts(name: str, event: Event, scope: Scope, time: float) -> bool:
    """Whether it can change a path just before this time. With no `from`, an `every` begins only then."""
    is_open = (event.since is None or event.since < time) and (event.until is None or event.until >= time)
    if not event.then or not is_open or event.at or (event.every and event.since is None):
        return False
    fields = {"when": event.when, "rate": event.rate, "if": event.condition}
    read = {key: scope.read(text, "model", "events", name, key) for key, text in fields.items() if text is not None}
    return not any(node.rank == CONSTANT and (key == "when" or node.value == 0) for key, node in read.items())


def _held_event(name: str, event: Event, added: Collection[str]) -> Event | None:
    if not isinstance(event.then, dict):
        raise RequestError.at(
            "An event that stops paths leaves them no stationary law. To watch it only from the start on, give it "
            "`from` at `start_time`.",
            *("model", "events", name, "then"),
        )
    then = {state: value for state, value in event.then.items() if state not in added}
    if then and event.every:
        raise RequestError.at(
            "An event that has been repeating leaves a cycle, and no stationary law. Move `start_time` back to its "
            "`from`, early enough for the cycle to settle.",
            *("model", "events", name, "every"),
        )
    return event.model_copy(update={"then": then, "from": None, "until": None, "record": None}) if then else None
