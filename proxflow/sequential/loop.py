"""The main loop. A forecast is this loop with no readings."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from proxflow.sequential.collectors import Collector
from proxflow.sequential.filters.base import Filter
from proxflow.sequential.smoothers import Smoother
from proxflow.sequential.timeline import Stop, Timeline


def run_through(filter: Filter, collector: Collector, smoother: Smoother | None = None) -> None:
    timeline = Timeline(filter.scenario, not filter.setup.brief, filter.setup.history)
    belief, reached = (smoother or filter).start(), -np.inf
    collector.begin(filter)
    if swept := (smoother or filter).sweep(belief, timeline):
        belief, reached = swept.belief, swept.time
        collector.add(swept.records)
        for index, earlier in swept.outputs:
            collector.output(filter.output(earlier, index))
            filter.setup.run.report()
    ahead = timeline.stretches(reached, (smoother or filter).stretch)
    if smoother:
        belief, ahead = _smoothed(smoother, belief, ahead, collector)
    for stops in ahead:
        filter, belief = _in_charge(filter, belief, stops[0], collector)
        belief, records = filter.run(belief, stops)
        collector.add(records)
        if stops[-1].output is not None:
            filter, belief = _in_charge(filter, belief, stops[-1], collector)
            collector.output(filter.output(belief, stops[-1].output))
        filter.report(stops[-1])
    collector.close(filter.account(belief))


def _smoothed(
    smoother: Smoother, belief: Any, ahead: Iterator[list[Stop]], collector: Collector
) -> tuple[Any, Iterator[list[Stop]]]:
    """Runs as far as the smoother must, and gives the outputs before that. With the stretches that are left."""
    stops: list[Stop] = next(ahead)
    while stops:
        belief, records = smoother.run(belief, stops)
        collector.add(records)
        smoother.report(last := stops[-1])
        stops = next(ahead, [])
        if stops and last.time >= smoother.scenario.reading_times[-1] and smoother.is_over(belief, stops[0]):
            break
    with smoother.setup.run.clock("paths"):
        hindsight = smoother.look_back(belief)
    collector.revise(hindsight.history[::-1], hindsight.warnings)
    while hindsight.beliefs:
        index, earlier = hindsight.beliefs.pop()
        collector.output(smoother.output(earlier, index))
        smoother.setup.run.report()
    present = Stop(last.time, [], [], last.output, last.instants[:0], False)
    return hindsight.belief, filter(None, chain([[present], stops], ahead))


def _in_charge(filter: Filter, belief: Any, stop: Stop, collector: Collector) -> tuple[Filter, Any]:
    if successor := filter.successor(belief, stop):
        collector.close(filter.account(belief))
    return successor or (filter, belief)
