"""Attributes that can also be read as keys."""

from typing import Any


class Fields:
    def __getitem__(self, name: str) -> Any:
        """Lets code that was written for the JSON form read this one too."""
        return vars(self)[name]
