"""The main loop. A forecast is this loop with no readings."""

from typing import Any

from proxflow.sequential.collectors import Collector
from proxflow.sequential.filters.base import Filter
from proxflow.sequential.timeline import Stop, stretches


def run_through(filter: Filter, collector: Collector) -> None:
    scenario, run = filter.scenario, filter.setup.run
    first, last = scenario.request.start_time, scenario.request.times[-1]
    belief = filter.start()
    collector.begin(filter)
    for stops in stretches(scenario, not filter.setup.brief):
        filter, belief = _in_charge(filter, belief, stops[0], collector)
        belief, records = filter.run(belief, stops)
        collector.add(records)
        if stops[-1].output is not None:
            filter, belief = _in_charge(filter, belief, stops[-1], collector)
            collector.output(filter.output(belief, stops[-1].output))
        run.report(0.98 * (stops[-1].time - first) / (last - first or 1))
    collector.close(filter.account(belief))


def _in_charge(filter: Filter, belief: Any, stop: Stop, collector: Collector) -> tuple[Filter, Any]:
    if successor := filter.successor(belief, stop):
        collector.close(filter.account(belief))
    return successor or (filter, belief)
