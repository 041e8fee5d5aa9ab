"""A result's figures as text, for a terminal or a notebook."""

import math
from collections.abc import Iterator

import numpy as np

from api_schemas.result import Estimate, ObservationRecord
from proxflow.common.arrays import Array
from proxflow.outputs.solution import Solution

RESIDUAL_HEADINGS = ("quantity", "readings", "mean", "std", "lag-1 correlation", "rejected")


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
    settings = result.settings
    errors = result.density_error[~np.isnan(result.density_error)]
    accuracy = f" The log density's mean error is about {errors.max():.2g} at the worst time." if errors.any() else ""
    axis = f" Here {result.time_axis}." if result.time_axis else ""
    steps = f"{settings.integrator} with step {settings.step:.3g}, " if settings.step else ""
    return (
        f"Method {settings.method['type']}, {steps}"
        f"{size_of(result)}, seed {settings.seed}, {result.timings.total:.3g} s.{axis}{accuracy}"
    )


def likelihood_line(result: Solution) -> str:
    """Under `posterior` the result's log likelihood is the evidence, which the fit's own line gives."""
    if not result.readings or (result.fit and result.fit.log_evidence is not None):
        return ""
    value, error = likelihood_cells(result)
    rejected = sum(map(_count_rejected, result.readings))
    count = sum(int((~np.isnan(one.values)).any(axis=1).sum()) for one in result.readings) - rejected
    return f"Log likelihood {value} ± {error}, of {count:,} observations." + f" Rejected: {rejected:,}." * bool(
        rejected
    )


def _count_rejected(record: ObservationRecord) -> int:
    return 0 if record.rejected is None else len(record.rejected)


def sensor_names(result: Solution) -> list[str]:
    """One with no `name` goes by its index, and so do all if a name could be taken for another's index."""
    names = [record.name or str(index) for index, record in enumerate(result.readings)]
    return names if len(set(names)) == len(names) else [str(index) for index in range(len(names))]


def quantity_labels(record: ObservationRecord) -> list[str]:
    """No two are alike."""
    texts = record.labels.tolist()
    return [text if texts.count(text) == 1 else f"{text}.{index}" for index, text in enumerate(texts)]


def quantity_names(result: Solution, joint: str) -> list[list[str]]:
    """For each sensor, the labels of its quantities. Its own name comes first, if it has one or is one of several."""
    return [
        [
            f"{name}{joint}{text}" if record.name or len(result.readings) > 1 else text
            for text in quantity_labels(record)
        ]
        for name, record in zip(sensor_names(result), result.readings, strict=True)
    ]


def residual_cells(residuals: Array) -> tuple[str, str, str, str]:
    """Their number, mean and standard deviation, and the correlation of each with the next."""
    scores = residuals[np.isfinite(residuals)]
    if len(scores) < 2:
        return str(len(scores)), f"{scores[0]:z.2f}" if len(scores) else "", "", ""
    offsets = scores - scores.mean()
    lag = f"{offsets[1:] @ offsets[:-1] / (offsets @ offsets):z.2f}" if len(scores) > 2 and offsets.any() else ""
    return f"{len(scores):,}", f"{scores.mean():z.2f}", f"{scores.std(ddof=1):.2f}", lag


def residual_rows(result: Solution) -> Iterator[tuple[str, ...]]:
    """Under `RESIDUAL_HEADINGS`, for each quantity that has residuals."""
    for record, names in zip(result.readings, quantity_names(result, ": "), strict=True):
        for name, column in zip(names, () if record.residuals is None else record.residuals.T, strict=False):
            yield name, *residual_cells(column), "" if record.rejected is None else f"{len(record.rejected):,}"


def output_labels(result: Solution) -> list[str]:
    """Of the output times: their dates, if they have any."""
    return result.time_axis.labels(result.times) if result.time_axis else [f"{time:.14g}" for time in result.times]


def expectation_cells(estimate: Estimate, index: int) -> tuple[str, str, str]:
    """A result of an earlier release has no spread."""
    spread = "" if estimate.std is None else number(estimate.std[index], estimate.std[index] / 100)
    return *estimate_cells(estimate.value[index], estimate.stderr[index]), spread


def size_of(result: Solution) -> str:
    """The paths, or the cells of a grid that needed none."""
    if result.settings.integrator == "crank_nicolson":
        return f"{result.diagnostics['grid_cells']:,} cells"
    return f"{result.settings.ensemble:,} paths"
