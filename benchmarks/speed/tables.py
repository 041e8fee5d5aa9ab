"""Rows for a function that is given as a long table, beside its formula."""

from functools import partial
from typing import Any

import numpy as np

import proxflow
from benchmarks.cases import Request, sde
from benchmarks.speed.table import Rows, times_the_time
from benchmarks.timing import duration, race

_ROWS = 10_000


def _pulled(text: str, **tables: Any) -> Request:
    request = sde(f"-{text}", 1, 0, 1, [5], method="samples", step=0.002)
    request["model"]["tables"] = tables or None
    return request


def long_table(client: proxflow.Client) -> Rows:
    """In process and on one thread. The time includes reading the table."""
    even, side = np.linspace(-10, 10, _ROWS), np.geomspace(0.01, 10, _ROWS // 2)
    kinds = {"even": even, "crowded over three decades": np.r_[-side[::-1], side]}
    tables = [{"points": points, "values": np.tanh(points)} for points in kinds.values()]
    requests = [_pulled("tanh(x)"), *(_pulled("pull(x)", pull=table) for table in tables)]
    formula, *others = race(*(partial(proxflow.propagate, request, threads=1) for request in requests))
    for kind, one in zip(kinds, others, strict=True):
        beside, ratio = f"`tanh`: {duration(formula.seconds)}", times_the_time(one.seconds, formula.seconds)
        yield f"A table of {_ROWS:,} rows, {kind}", duration(one.seconds), beside, ratio
