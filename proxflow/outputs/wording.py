"""A result's figures as text, for a terminal or a notebook."""

import math

import numpy as np

from api_schemas.result import Estimate
from proxflow.outputs.solution import Solution


def number(value: float, error: float) -> str:
    """`value` down to the second digit of its error, which can take many digits far from the origin."""
    if not error > 0:
        return f"{value:.10g}"
    decimals = 1 - math.floor(math.log10(error))
    size = math.floor(math.log10(max(abs(value), error)))
    digits = min(size + 1 + decimals, 16)
    return f"{value:z.{max(digits - 1 - size, 0)}f}" if -7 < size < 12 else f"{value:.{digits - 1}e}"


def estimate_cells(value: float, error: float) -> tuple[str, str]:
    return number(value, error), number(error, error)


def moment_cells(mean: float, stderr: float, std: float) -> tuple[str, str, str]:
    return number(mean, stderr or std / 1e4), number(stderr, stderr), number(std, std / 100)


def likelihood_cells(result: Solution) -> tuple[str, str]:
    return estimate_cells(result.log_likelihood or 0.0, result.log_likelihood_stderr or 0.0)


def footnote(result: Solution) -> str:
    settings, errors = result.settings, result.density_error[~np.isnan(result.density_error)]
    accuracy = f" The log density's mean error is about {errors.max():.2g} at the worst time." if errors.any() else ""
    return (
        f"Method {settings.method['type']}, {settings.integrator} with step {settings.step:.3g}, "
        f"{settings.ensemble:,} paths, seed {settings.seed}, {result.timings.total:.3g} s.{accuracy}"
    )


def likelihood_line(result: Solution) -> str:
    if result.observations is None:
        return ""
    value, error = likelihood_cells(result)
    return f"Log likelihood {value} ± {error}, of {len(result.observations.times):,} observations."


def expectation_cells(estimate: Estimate, index: int) -> tuple[str, str, str]:
    """A result of an earlier release has no spread."""
    spread = "" if estimate.std is None else number(estimate.std[index], estimate.std[index] / 100)
    return *estimate_cells(estimate.value[index], estimate.stderr[index]), spread
