"""The states and times of a plot, as a URL or a command line gives them."""

from typing import Any

from api_schemas.base import shorten
from proxflow.errors import RequestError


def plot_choices(states: str | None, times: str | None) -> dict[str, Any]:
    """From lists with commas."""
    try:
        instants = [float(word) for word in times.split(",")] if times else None
    except ValueError:
        raise RequestError.at(f"'{shorten(times or '')}' is not a list of numbers, such as 0.5,1.", "times") from None
    return {"states": [word.strip() for word in states.split(",")] if states else None, "times": instants}
