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
    """Predicts to each stop and updates there, and hands the records and the outputs to the collector."""
    timeline = Timeline(filter.scenario, not filter.setup.likelihood_only, filter.setup.history)
    belief = (smoother or filter).start()
    reached = -np.inf
    collector.begin(filter)
    if compiled := (smoother or filter).run_compiled(belief, timeline):
        belief = compiled.belief
        reached = compiled.time
        collector.add(compiled.records)
        for index, earlier in compiled.outputs:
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
    """Runs as far as the smoother must, and gives the outputs before that. Returns the stretches left too."""
    stops: list[Stop] = next(ahead)
    while stops:
        belief, records = smoother.run(belief, stops)
        collector.add(records)
        smoother.report(last := stops[-1])
        stops = next(ahead, [])
        if stops and last.time >= smoother.scenario.reading_times[-1] and smoother.is_over(belief, stops[0]):
            break
    with smoother.setup.run.clock("paths"):
        smoothed = smoother.look_back(belief)
    collector.revise(smoothed.history[::-1], smoothed.warnings)
    while smoothed.beliefs:
        index, earlier = smoothed.beliefs.pop()
        collector.output(smoother.output(earlier, index))
        smoother.setup.run.report()
    present = Stop(last.time, [], [], last.output, last.instants[:0], False)
    return smoothed.belief, filter(None, chain([[present], stops], ahead))


def _in_charge(filter: Filter, belief: Any, stop: Stop, collector: Collector) -> tuple[Filter, Any]:
    """The filter that is to go on, with its belief. One may hand over to a successor."""
    if successor := filter.successor(belief, stop):
        collector.close(filter.account(belief))
    return successor or (filter, belief)
