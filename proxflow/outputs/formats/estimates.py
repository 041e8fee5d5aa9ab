"""A fit as columns, for CSV, pandas and xarray."""

from collections.abc import Iterator

import numpy as np

from api_schemas.result import FitRecord
from proxflow.common.arrays import Array
from proxflow.errors import UnavailableError
from proxflow.outputs.solution import Solution


def estimate_columns(fit: FitRecord) -> dict[str, Array]:
    """Each has a row for each parameter."""
    estimate, stderr, ends, error = (
        np.array([fit[field][name] for name in fit.names], float)
        for field in ("estimate", "stderr", "interval", "simulation_error")
    )
    return {"estimate": estimate, "stderr": stderr, "lower": ends[:, 0], "upper": ends[:, 1], "simulation_error": error}


def scores(fit: FitRecord) -> dict[str, float]:
    """The figures of the fit as a whole."""
    fields = ("log_likelihood", "aic", "log_evidence", "evaluations", "converged")
    return {field: fit[field] for field in fields if fit[field] is not None}


def flat_figures(fit: FitRecord) -> Iterator[tuple[str, float]]:
    """All of those as one row, so that the fits of a batch can stand under one header."""
    columns = estimate_columns(fit)
    for index, name in enumerate(fit.names):
        yield from ((f"fit.{field}.{name}", column[index]) for field, column in columns.items())
    yield from ((f"fit.{field}", value) for field, value in scores(fit).items())


def draws_of(result: Solution) -> Array:
    fit = result.fitted()
    if fit.draws is None:
        cause = "It stopped before it had any." if fit.method == "posterior" else 'It needs "method": "posterior".'
        raise UnavailableError(f"This fit has no draws. {cause}")
    return fit.draws
