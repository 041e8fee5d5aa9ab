"""Propagates probability densities through stochastic differential equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from api_schemas.limits import Limits
from api_schemas.request import Request
from proxflow.errors import (
    BusyError,
    DivergedError,
    JobCanceledError,
    JobNotFinishedError,
    JobNotFoundError,
    LimitError,
    ProxflowError,
    RequestError,
    ServiceError,
    SolveError,
    UnauthorizedError,
    UnavailableError,
    UnreachableError,
)
from proxflow.result import Result

if TYPE_CHECKING:
    from proxflow.client import Client
    from proxflow.solve import propagate, validate, warm_up

__all__ = [
    "BusyError",
    "Client",
    "DivergedError",
    "JobCanceledError",
    "JobNotFinishedError",
    "JobNotFoundError",
    "LimitError",
    "Limits",
    "ProxflowError",
    "Request",
    "RequestError",
    "Result",
    "ServiceError",
    "SolveError",
    "UnauthorizedError",
    "UnavailableError",
    "UnreachableError",
    "propagate",
    "validate",
    "warm_up",
]

# Loaded on first use, so that a program pays for Numba, Matplotlib or httpx only if it needs them.
_LAZY = {
    "Client": "proxflow.client",
    "propagate": "proxflow.solve",
    "validate": "proxflow.solve",
    "warm_up": "proxflow.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'proxflow' has no attribute '{name}'")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
