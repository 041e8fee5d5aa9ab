"""Lets a long NumPy array through a schema without making a Python number of each entry."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any


class CheckedArray(Sequence[Any]):
    """An array of floats that is known to be valid for its field. It reads as the list that the field would hold.

    Only the solver makes one, for a request that it keeps to itself.
    """

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return _with_nulls(self.array[index].tolist())

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self.array.astype(dtype or float, copy=bool(copy))


def _with_nulls(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_nulls(entry) for entry in value]
    return value if value == value else None


def unless_checked(value: Any, validate: Callable[[Any], Any]) -> Any:
    return value if isinstance(value, CheckedArray) else validate(value)
