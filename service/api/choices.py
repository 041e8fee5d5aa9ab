"""The states and times of a plot, as a URL or a command line gives them."""

import math
import re
from contextlib import suppress
from typing import Any

from api_schemas.base import shorten
from api_schemas.dates import read_date
from proxflow.errors import RequestError


def plot_choices(states: str | None, times: str | None) -> dict[str, Any]:
    """From lists with commas."""
    instants = [read_time(word, "times") for word in times.split(",")] if times else None
    return {"states": [word.strip() for word in states.split(",")] if states else None, "times": instants}


def read_time(word: str, field: str) -> float | str:
    """A number, or a date for the result to look up."""
    with suppress(ValueError):
        if math.isfinite(time := float(word)):
            return time
    # A URL turns the plus of a zone into a space.
    if read_date(text := re.sub(r"(:\d\d(?:\.\d+)?) (?=\d\d(:?\d\d)?$)", r"\1+", word.strip())) is None:
        raise RequestError.at(f"'{shorten(word)}' is not a number or a date, such as 0.5 or 2024-01-31T13:45.", field)
    return text
