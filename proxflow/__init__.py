"""Propagates probability densities through stochastic differential equations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from proxflow import installation  # noqa: F401  It has to look before `api_schemas` is imported.

# isort: split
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
    from proxflow.client import AsyncClient, Client
    from proxflow.many import propagate_many
    from proxflow.solve import propagate, validate, warm_up

__all__ = [
    "AsyncClient",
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
    "propagate_many",
    "validate",
    "warm_up",
]

# Loaded on first use, so that a program pays for Numba, Matplotlib or httpx only if it needs them.
_LAZY = {
    "AsyncClient": "proxflow.client",
    "Client": "proxflow.client",
    "propagate": "proxflow.solve",
    "propagate_many": "proxflow.many",
    "validate": "proxflow.solve",
    "warm_up": "proxflow.solve",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _LAZY:
        raise AttributeError(f"module 'proxflow' has no attribute '{name}'")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, "__version__"})
