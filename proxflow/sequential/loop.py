"""The main loop. A forecast is this loop with no readings."""

from proxflow.sequential.collectors import Collector
from proxflow.sequential.filters.base import Filter
from proxflow.sequential.timeline import stretches


def run_through(filter: Filter, collector: Collector) -> None:
    scenario, run = filter.scenario, filter.setup.run
    first, last = scenario.request.start_time, scenario.request.times[-1]
    belief = filter.start()
    collector.begin(filter)
    for stops in stretches(scenario, not filter.setup.brief):
        if successor := filter.successor(belief, stops[0]):
            collector.close(filter.account(belief))
            filter, belief = successor
        belief, records = filter.run(belief, stops)
        collector.add(records)
        if stops[-1].output is not None:
            collector.output(filter.output(belief, stops[-1].output))
        run.report(0.98 * (stops[-1].time - first) / (last - first or 1))
    collector.close(filter.account(belief))
