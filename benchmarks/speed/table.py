"""What the rows of the table share."""

from collections.abc import Iterator

from benchmarks.cases import CASES
from benchmarks.timing import duration
from proxflow.examples import example

Rows = Iterator[tuple[str, str, str, str]]
"""The work, our figures, those beside them, and the result."""
WELL = CASES["double_well"].request | {"seed": 1}
STEPWISE = example("paper_double_well") | {"seed": 1}


def with_error(seconds: float, error: float) -> str:
    return f"{duration(seconds)}, error {error:.2g}"


def times_as_fast(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.3g} times as fast" if ours <= theirs else f"{ours / theirs:.3g} times as slow"


def times_the_time(one: float, other: float) -> str:
    return f"{one / other:.3g} times the time"
