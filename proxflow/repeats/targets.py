"""What `precision` names, and which requests can have it."""

from typing import NamedTuple

import numpy as np

from api_schemas.precision import Precision
from proxflow.common.arrays import Array
from proxflow.errors import RequestError
from proxflow.expressions.graph import Node, uses
from proxflow.models.rules import Event
from proxflow.outputs.certainty import is_chance, is_shut
from proxflow.outputs.statistics import check_finite
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario
from proxflow.sequential.filters.kalman import KalmanFilter

_CHAIN = "Filter in one job, and start another with `precision` from its law."


class Target(NamedTuple):
    """An event or an expectation that `precision` names."""

    name: str
    node: Node
    """`System.observer` reads it on the paths."""
    event: Event | None
    wanted: Precision
    is_chance: bool


def targets_of(scenario: Scenario) -> list[Target]:
    """A name may be that of an event and of an expectation."""
    events = scenario.system.rules.events
    found = []
    for name, wanted in (scenario.request.precision or {}).items():
        found += [Target(name, event.happened, event, wanted, True) for event in events if event.name == name]
        if node := scenario.expectations.get(name):
            found.append(Target(name, node, None, wanted, is_chance(node, events)))
    return found


class Reader:
    """It evaluates the targets on paths."""

    def __init__(self, scenario: Scenario, targets: list[Target]) -> None:
        self._targets = targets
        self._program = scenario.system.observer([one.node for one in targets])

    def __call__(self, paths: Ensemble) -> Array:
        """A row for each target."""
        values = self._program(paths.tally.observed, paths.values())
        for target, row in zip(self._targets, values, strict=True):
            check_finite(row, f"The expectation '{target.name}'", paths)
        return values


def check_precision(scenario: Scenario) -> None:
    """With observations, the work goes into the forecast from the last of them. So the law there must be exact."""
    if scenario.request.precision and scenario.request.method.type == "grid":
        raise RequestError.at("Cannot go with the `grid` method. Give that a `tolerance`.", "precision")
    if not scenario.request.precision or not scenario.sensors:
        return
    asked = scenario.request.filter
    if need := KalmanFilter.objection(scenario) or (
        asked and asked.type not in ("auto", "kalman") and "to be asked for"
    ):
        detail = f"Goes with `observations` only under the `kalman` filter, which needs {need}."
        raise RequestError.at(f"{detail} {_CHAIN}", "precision")
    first = scenario.request.start_time
    last = scenario.reading_times[-1]
    for target in targets_of(scenario):
        for event in (one for one in scenario.system.rules.events if uses([target.node], [one.happened])):
            if last > first and not is_shut(event, first, np.nextafter(last, first)):
                detail = f"`{event.name}` can fire before the last reading. Give it `from` at that time."
                raise RequestError.at(detail, "precision", target.name)
