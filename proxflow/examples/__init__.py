"""Ready requests. Those named `paper_*` have the settings of Caluya and Halder."""

import json
from importlib.resources import files
from typing import Any


def example_names() -> list[str]:
    return sorted(file.name.removesuffix(".json") for file in files(__name__).iterdir() if file.name.endswith(".json"))


def example(name: str) -> dict[str, Any]:
    """A fresh copy of the named request. Raises KeyError for an unknown name."""
    if name not in example_names():
        raise KeyError(name)
    return json.loads((files(__name__) / f"{name}.json").read_bytes())
