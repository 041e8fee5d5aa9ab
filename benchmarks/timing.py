"""Timing that is fair on a noisy machine."""

import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Timed(NamedTuple):
    seconds: float
    values: list[Any]
    """Of each round."""

    @property
    def value(self) -> Any:
        return self.values[-1]


def race(*calls: Callable[[], Any], rounds: int = 5, warm: bool = True) -> list[Timed]:
    """The median time of each call. They take turns, so that all meet the same load."""
    spans: list[list[float]] = [[] for _ in calls]
    values: list[list[Any]] = [[] for _ in calls]
    for call in calls if warm else ():
        call()
    for _ in range(rounds):
        for index, call in enumerate(calls):
            began = time.perf_counter()
            values[index].append(call())
            spans[index].append(time.perf_counter() - began)
    return [Timed(statistics.median(span), value) for span, value in zip(spans, values, strict=True)]


def cheapest(
    settings: Sequence[Any], way: Callable[[Any], Callable[[], Any]], passes: Callable[[Timed], bool], rounds: int
) -> Any:
    """The first of the settings whose rounds pass, or else the last."""
    passing = (one for one in settings[:-1] if passes(race(way(one), rounds=rounds, warm=False)[0]))
    return next(passing, settings[-1])


def nearly_as_good(
    settings: Sequence[Any], way: Callable[[Any], Callable[[], Any]], error: Callable[[Timed], float], rounds: int
) -> Any:
    """The first of the settings that leaves the error within 5% of that of the last."""
    least = error(race(way(settings[-1]), rounds=rounds, warm=False)[0])
    return cheapest(settings, way, lambda timed: error(timed) <= 1.05 * least, rounds)


def is_unbiased(exact: float, timed: Timed) -> bool:
    """Whether the bias may be under a third of the scatter, which leaves the error within 5%. A doubt passes."""
    doubt = len(timed.values) ** -0.5
    return abs(statistics.fmean(timed.values) - exact) < (1 / 3 + doubt) * statistics.stdev(timed.values)


def seeded(call: Callable[[int], Any]) -> Callable[[], Any]:
    """With the seeds 1, 2, 3 … in turn."""
    seeds = itertools.count(1)
    return lambda: call(next(seeds))


def duration(seconds: float) -> str:
    scale, unit = next((pair for pair in [(1, "s"), (1e-3, "ms"), (1e-6, "µs")] if seconds >= pair[0]), (1e-9, "ns"))
    return f"{seconds / scale:.3g} {unit}"
