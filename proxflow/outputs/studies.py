"""Gathers what a study asks of the paths: recorded values and regions."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from api_schemas.result import Notice, Recorded, RegionRecord
from proxflow.common.arrays import Array, effective_size
from proxflow.outputs.footprints import Footprint, footprint
from proxflow.outputs.statistics import Statistics, check_finite
from proxflow.paths.ensemble import Ensemble
from proxflow.requests.scenario import Scenario

_FEWEST_OUTSIDE = 5
"""Paths beyond a region, under which they do not show where it ends."""


def recorded(statistics: Statistics, paths: Ensemble, event: int, returned: int) -> dict[str, Recorded]:
    found = {}
    own = paths.system.rules.events[event]
    for key in (key for key in own.records if isinstance(key, str)):
        values = paths.tally.recorded(event, key)
        check_finite(values[~np.isnan(values) & (paths.weights > 0)], f"`{key}` in the `record` of `{own.name}`", paths)
        fields = statistics.describe(partial(_recorded, event, key), paths, values)
        found[key] = Recorded(**fields, points=values[:returned])
    return found


def _recorded(event: int, key: str, paths: Ensemble) -> Array:
    return paths.tally.recorded(event, key)


class RegionLog:
    """Gathers the footprint of each region, at the output times or at its event."""

    def __init__(self, scenario: Scenario) -> None:
        self._asked = scenario.request.regions or {}
        self._system = scenario.system
        self._programs = {name: scenario.system.observer(nodes) for name, nodes in scenario.planes.items()}
        self._planes = dict(scenario.planes)
        self._related = bool(scenario.sensors)
        for event in self._system.rules.events:
            names = (name for name, region in self._asked.items() if region.event == event.name)
            self._planes |= {name: [event.records[name, axis] for axis in (0, 1)] for name in names}
        self._found: dict[str, list[Footprint]] = {name: [] for name in self._asked}
        self.warning: Notice | None = None

    def add(self, paths: Ensemble, given: Mapping[str, Array] | None) -> None:
        """`given` has their points, if the paths have parameters of their own."""
        for name, program in self._programs.items():
            self._add(
                name, given[name] if given else program(paths.tally.observed, paths.values()), paths.weights, paths
            )

    def records(self, paths: Ensemble) -> dict[str, RegionRecord]:
        """With the paths at the last time."""
        events = [event.name for event in self._system.rules.events]
        found = {}
        for name, region in self._asked.items():
            if region.event is not None:
                points = np.array([paths.tally.recorded(events.index(region.event), (name, axis)) for axis in (0, 1)])
                self._add(name, points, paths.weights * ~np.isnan(points[0]), paths)
            parts = dict(zip(Footprint._fields, map(np.array, zip(*self._found[name], strict=True)), strict=True))
            texts = np.array([str(text) for text in region.of])
            found[name] = RegionRecord(levels=np.array(region.levels), of=texts, event=region.event, **parts)
        return found

    def _unwrapped(self, name: str, points: Array, weights: Array, paths: Ensemble) -> Array:
        """A periodic state is taken about its circular mean, as for its moments."""
        points = points.copy()
        kept = weights > 0
        for row, node in zip(points, self._planes[name], strict=True):
            if node in self._system.states and kept.any():
                circle = paths.region.of_states([self._system.states.index(node)])
                row[kept] = circle.about(row[None, kept], weights[kept]).wrapped(row[None, kept])[0]
        return points

    def _add(self, name: str, points: Array, weights: Array, paths: Ensemble) -> None:
        check_finite(points[:, weights > 0], f"The region '{name}'", paths)
        shares = np.array(self._asked[name].levels)
        count = effective_size(weights / weights.sum()) if weights.any() else 0
        self._found[name].append(
            found := footprint(self._unwrapped(name, points, weights, paths), weights, shares, self._related)
        )
        if count * (1 - shares.max()) < _FEWEST_OUTSIDE and found.axes.any():
            message = (
                f"The region '{name}' rests on {count:,.0f} paths, which are too few to show where {shares.max():g} of "
                "the law lies. Raise `ensemble`."
            )
            self.warning = self.warning or Notice(code="too_few_paths", message=message)
