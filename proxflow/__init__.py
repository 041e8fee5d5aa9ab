"""Propagates probability densities through stochastic differential equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.errors import (
    DivergedError,
    LimitError,
    ProxflowError,
    RequestError,
    SolveError,
    UnavailableError,
)
from proxflow.result import Result

if TYPE_CHECKING:
    from proxflow.solve import propagate, validate
    from proxflow.warmup import warm_up

__all__ = [
    "DivergedError",
    "LimitError",
    "Limits",
    "ProxflowError",
    "Request",
    "RequestError",
    "Result",
    "SolveError",
    "UnavailableError",
    "propagate",
    "validate",
    "warm_up",
]

# Loaded on first use, so that a program pays for Numba, Matplotlib or httpx only if it needs them.
_LAZY = {
    "propagate": "proxflow.solve",
    "validate": "proxflow.solve",
    "warm_up": "proxflow.warmup",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'proxflow' has no attribute '{name}'")
    return getattr(import_module(_LAZY[name]), name)
