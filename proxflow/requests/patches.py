"""Requests that are given as changes to another: the items of a batch, and the series of a fit."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel

from api_schemas.problem import FieldError
from proxflow.errors import RequestError

_DEEPEST = 32
"""No valid request is nested so deeply, and Python's stack is finite."""


def as_fields(value: Any) -> Any:
    """A schema's object or any mapping as a dict, and anything else as it is."""
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    return dict(value) if isinstance(value, Mapping) else value


def merge(target: Any, patch: Any, depth: int = 0) -> Any:
    """JSON Merge Patch (RFC 7386): objects are merged, null takes a field out, and all else replaces what was there."""
    if not isinstance(patch := as_fields(patch), dict):
        return patch
    if depth > _DEEPEST:
        raise RequestError.at("The item is nested too deeply.")
    merged = target if isinstance(target := as_fields(target), dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = merge(merged.get(name), value, depth + 1)
    return merged


def moved(error: RequestError, prefix: Callable[[FieldError], str]) -> RequestError:
    """The same error, with a prefix on each of its pointers."""
    fields = error.errors or [FieldError(pointer="", detail=error.detail)]
    found = type(error).of([FieldError(pointer=prefix(one) + one.pointer, detail=one.detail) for one in fields])
    found.code = error.code
    return found
