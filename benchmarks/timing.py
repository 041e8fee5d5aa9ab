"""Timing that is fair on a noisy machine."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timed(NamedTuple):
    seconds: float
    value: Any


def race(*calls: Callable[[], Any], rounds: int = 5, warm: bool = True) -> list[Timed]:
    """The median time of each call. They take turns, so that all meet the same load."""
    spans: list[list[float]] = [[] for _ in calls]
    values = [call() if warm else None for call in calls]
    for _ in range(rounds):
        for index, call in enumerate(calls):
            began = time.perf_counter()
            values[index] = call()
            spans[index].append(time.perf_counter() - began)
    return [Timed(statistics.median(span), value) for span, value in zip(spans, values, strict=True)]


def duration(seconds: float) -> str:
    scale, unit = next((pair for pair in [(1, "s"), (1e-3, "ms"), (1e-6, "µs")] if seconds >= pair[0]), (1e-9, "ns"))
    return f"{seconds / scale:.3g} {unit}"
