"""A fit's figures as text, for a terminal, a notebook or a plot."""

import math

from api_schemas.result import FitRecord
from proxflow.outputs.wording import number

_NOTHING = "n/a"


def fit_table(fit: FitRecord) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The headings, and a row for each parameter. The simulation error is left out if nothing was random."""
    figures = ("mean", "std") if fit.method == "posterior" else ("estimate", "stderr")
    headings: tuple[str, ...] = ("parameter", *figures, "95% interval")
    rows: list[tuple[str, ...]] = [(name, *value_cells(fit, name), interval_cell(fit, name)) for name in fit.names]
    if any(error > 0 for error in fit.simulation_error.values()):
        headings += ("simulation error",)
        rows = [(*row, _error_cell(fit.simulation_error[row[0]])) for row in rows]
    return headings, rows


def value_cells(fit: FitRecord, name: str) -> tuple[str, str]:
    """The estimate and its standard error."""
    return _figure(fit, name, fit.estimate[name]), _error_cell(fit.stderr[name])


def interval_cell(fit: FitRecord, name: str) -> str:
    ends = fit.interval[name].tolist()
    if all(map(math.isnan, ends)):
        return _NOTHING
    return " to ".join("open" if math.isnan(end) else _figure(fit, name, end) for end in ends)


def fit_line(fit: FitRecord) -> str:
    if fit.method == "posterior":
        scores = {"log evidence": fit.log_evidence}
    else:
        scores = {"log likelihood": fit.log_likelihood, "AIC": fit.aic}
    parts = [f"{name} {value:z.2f}" for name, value in scores.items() if value is not None and math.isfinite(value)]
    method = "Posterior" if fit.method == "posterior" else "Maximum likelihood"
    outcome = "Converged" if fit.converged else "Not converged"
    return f"{method}{': ' * bool(parts)}{', '.join(parts)}. {outcome} after {fit.evaluations:,} evaluations."


def _figure(fit: FitRecord, name: str, value: float) -> str:
    """An end that is far nearer to 0 than the standard error keeps two digits of its own."""
    error = fit.stderr[name]
    return number(value, min(error, abs(value) or error)) if error > 0 else f"{value:z.4g}"


def _error_cell(error: float) -> str:
    return number(error, error) if math.isfinite(error) else _NOTHING
