"""What a scenario will cost, as far as that can be seen before it runs."""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from proxflow.common.arrays import Array
from proxflow.kernels.jit import LANES
from proxflow.laws.function import DensityFunction
from proxflow.laws.gaussians import Mixture
from proxflow.laws.marginals import KNOT_LEVELS
from proxflow.requests.counts import check_limit
from proxflow.requests.scenario import Scenario

HISTORY_INSTANTS = 200
"""A plot of so many looks smooth."""
FEWEST_AUTOMATIC_STEPS = 256
"""The automatic step begins with so many, which leaves room for a step to each instant of the history."""
_MEGABYTE = 2**20
_MOST_COMPONENTS = 4096
_MOST_MIXTURE_BYTES = 64 * _MEGABYTE
"""At one time, and at all times together. They bound what a client must load to evaluate a density."""
_NOTES = 32
_HEADERS = 16_000
"""Allowances for the diagnostics of each time, in numbers, and for the file around the arrays, in bytes."""
_OUTLINE = 1500
"""The bytes that describe a stored function."""
_EVENT_HEADERS = 500
"""The same for the file around the arrays of an event or an expectation, in numbers."""
_EVENT_ROWS = 8
"""For each event: three in a path's ledger, and copies while they are summed up."""
_MEMORY_ROWS = 2
"""The same for an extreme or a recorded value."""
_OUTLINE_NUMBERS = 520
"""For one share of a region at one time."""


def check_budget(scenario: Scenario, copies: int) -> None:
    """`copies` is how many arrays the size of the ensemble the method holds."""
    request = scenario.request
    limits = scenario.limits
    check_limit(scenario.ensemble, limits.max_ensemble, "paths", "ensemble")
    size = result_bytes(scenario)
    remedy = "Ask for fewer particles or output times."
    check_limit(size / _MEGABYTE, limits.max_result_bytes / _MEGABYTE, "MB for its result", "particles", remedy=remedy)
    rows = copies * scenario.system.dimension + 8 + _EVENT_ROWS * len(scenario.system.rules.events)
    rows += _MEMORY_ROWS * (len(scenario.system.rules.extremes) + _records(scenario))
    if request.smooth and scenario.sensors:  # The paths are held at each output, as filtered and as smoothed.
        rows += 3 * len(request.times) * (scenario.system.dimension + 2 * len(scenario.system.rules.events))
    memory = 3 * size + 8 * scenario.ensemble * rows
    remedy = "Use a smaller ensemble."
    check_limit(memory / _MEGABYTE, limits.max_memory_bytes / _MEGABYTE, "MB of memory", "ensemble", remedy=remedy)
    span = request.times[-1] - request.start_time
    steps = span / request.step if request.step else FEWEST_AUTOMATIC_STEPS * (span > 0)
    check_work(scenario, max(steps, len(scenario.reading_times)))


def result_bytes(scenario: Scenario) -> int:
    """Leaves out the fitted mixtures, which are held to what room is left."""
    request = scenario.request
    size = scenario.system.dimension
    levels = len(request.quantiles or ())
    statistics = size * (size + 2 + len(KNOT_LEVELS) + 2 * levels)
    each_time = scenario.particles * (size + 2) + statistics + len(scenario.expectations) * (3 + 4 * levels)
    once = HISTORY_INSTANTS * (size + 1) ** 2 + len(scenario.expectations) * _EVENT_HEADERS
    if rules := scenario.system.rules:
        each_time += scenario.particles // 8 + 5 * (size + len(rules.events))
        once += len(rules.events) * (scenario.particles + 2 * HISTORY_INSTANTS + _EVENT_HEADERS)
    once += _records(scenario) * (scenario.particles + 4 * levels + _EVENT_HEADERS)
    for region in (request.regions or {}).values():
        each_time += len(region.levels) * _OUTLINE_NUMBERS * (region.event is None)
        once += len(region.levels) * _OUTLINE_NUMBERS + _EVENT_HEADERS
    each_time += (size**2 + 1) * bool(scenario.sensors)
    each_time += (scenario.particles * size + 1) * any(sensor.resets for sensor in scenario.sensors)
    once += sum(one.values.size * (one.values.shape[1] + 7 + levels) + 2 * _EVENT_HEADERS for one in scenario.sensors)
    return 8 * (len(request.times) * (each_time + _NOTES) + once) + _HEADERS


def _records(scenario: Scenario) -> int:
    return sum(len(event.records) for event in scenario.system.rules.events)


def most_components(scenario: Scenario) -> int:
    """As many Gaussians as the room left in the result allows at each time."""
    scenario = scenario.whole or scenario
    room = min(_MOST_MIXTURE_BYTES, scenario.limits.max_result_bytes - result_bytes(scenario))
    size = scenario.system.dimension + 1
    each = 8 * size * (size + scenario.system.rules.alters) * len(scenario.request.times)
    return int(np.clip(room // each, 1, _MOST_COMPONENTS))


def has_room(scenario: Scenario, mixture: Mixture, function: DensityFunction) -> bool:
    """Whether both fit into one output time's share of the result."""
    scenario = scenario.whole or scenario
    room = (scenario.limits.max_result_bytes - result_bytes(scenario)) / len(scenario.request.times)
    return sum(array.nbytes for array in _arrays(mixture, function).values()) + _OUTLINE <= room


def _arrays(*parts: Any) -> dict[int, Array]:
    found = {id(part): part for part in parts if isinstance(part, np.ndarray)}
    for part in filter(is_dataclass, parts):
        found |= _arrays(*(getattr(part, field.name) for field in fields(part)))
    return found


def most_steps(scenario: Scenario) -> int:
    return math.floor(scenario.limits.max_work / work_per_step(scenario))


def check_work(scenario: Scenario, steps: float) -> None:
    request = (scenario.whole or scenario).request
    check_limit(
        steps * work_per_step(scenario),
        scenario.limits.max_work,
        "path steps times states",
        "step" if scenario.request.step else "ensemble",
        remedy=f"The job spans {request.times[-1] - request.start_time:.10g} from `start_time`. "
        "Use a larger step, a smaller ensemble or an earlier last time.",
    )


def work_per_step(scenario: Scenario) -> float:
    # A block of paths costs the same however few of its lanes are used.
    paths = max(scenario.ensemble, LANES) * scenario.system.dimension
    # Ten entries of the recursion's kernel cost about as much as one path step.
    return paths + (scenario.particles**2 / 10 if scenario.request.method.type == "stepwise" else 0)
