"""A result's statistics as tables for a terminal."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from api_schemas.result import FitRecord
from proxflow.outputs.fit_wording import fit_line, fit_table, value_cells
from proxflow.outputs.formats.study_text import last_study_figures, study_tables
from proxflow.outputs.wording import (
    RESIDUAL_HEADINGS,
    estimate_cells,
    expectation_cells,
    footnote,
    likelihood_cells,
    likelihood_line,
    moment_cells,
    number,
    output_labels,
    residual_rows,
)
from proxflow.result import Result

_MOST_ROWS = 200
_NAMES = ("parameter", "recorded", "region", "of")
"""Headings of columns that are set to the left."""


def tables(result: Result) -> Iterator[Table | Text]:
    """Cells are `Text`, so that Rich never reads a user's name as markup."""
    count = len(result.times)
    each = max(len(result.states), len(result.expectations), len(result.events))
    stride = math.ceil(count / max(_MOST_ROWS // each, 1))
    labels = output_labels(result)
    times = {k: labels[k] for k in range(count - 1, -1, -stride)[::-1]}
    if result.fit:
        yield _estimates(result.fit)
        yield Text(fit_line(result.fit))
    yield _moments(result, times)
    if result.quantiles is not None and result.quantiles.size:
        yield _quantiles(result, times)
    if result.expectations:
        yield _expectations(result, times)
    if any(one.quantiles is not None and one.quantiles.size for one in result.expectations.values()):
        yield _shortfalls(result, times)
    if result.events:
        yield _events(result, times)
    for title, headings, rows in study_tables(result, list(times)):
        yield _filled(title, headings, rows)
    if (residuals := _residuals(result)).row_count:
        yield residuals
    if line := likelihood_line(result):
        yield Text(line)
    if len(times) < count:
        yield Text(f"These are {len(times)} of {count} output times. --summary saves them all.")
    yield Text(footnote(result), "dim")


def sweep_tables(names: list[str], results: list[Result | None]) -> Iterator[Table | Text]:
    """The runs side by side, each at its last time."""
    if any(result and result.fit for result in results):
        yield _swept_estimates(names[:_MOST_ROWS], results[:_MOST_ROWS])
    table = _table(next(filter(None, results), None), "Sweep", "name", "value", "stderr", "std")
    shown = 0
    table.add_column("run", no_wrap=True)
    for name, result in zip(names, results, strict=True):
        if table.row_count >= _MOST_ROWS:
            break
        shown += 1
        if result is None:
            table.add_row("", "no result", "", "", "", Text(name))
            continue
        for row in _last_figures(result):
            _add(table, output_labels(result)[-1], *row, name)
    yield table
    yield Text(
        f"These are {shown} of {len(names)} runs, at their last time. --summary saves every run and time.", "dim"
    )


def _last_figures(result: Result) -> Iterator[tuple[str, str, str, str]]:
    for state, mean, stderr, std in zip(
        result.states, result.mean[-1], result.mean_stderr[-1], result.std[-1], strict=True
    ):
        yield f"mean {state}", *moment_cells(mean, stderr, std)
    for name, estimate in result.expectations.items():
        yield f"expectation {name}", *expectation_cells(estimate, -1)
    for name, event in result.events.items():
        yield f"probability {name}", *estimate_cells(event.probability[-1], event.probability_stderr[-1]), ""
    yield from last_study_figures(result)
    if likelihood_line(result):
        yield "log likelihood", *likelihood_cells(result), ""


def _estimates(fit: FitRecord) -> Table:
    return _filled("Estimates", *fit_table(fit))


def _filled(title: str, headings: tuple[str, ...], rows: Sequence[Sequence[str]]) -> Table:
    table = _titled(title, headings, next((one for one in headings if one in _NAMES), ""))
    for row in rows:
        _add(table, *row)
    return table


def _swept_estimates(names: list[str], results: list[Result | None]) -> Table:
    """A row for each run. Runs may differ in what they fit, and how."""
    fits = [result.fit if result else None for result in results]
    fitted = list(dict.fromkeys(name for fit in fits if fit for name in fit.names))
    scores = {"log_likelihood": "log likelihood", "aic": "AIC", "log_evidence": "log evidence"}
    scores = {field: title for field, title in scores.items() if any(fit and fit[field] is not None for fit in fits)}
    headings = [heading for name in fitted for heading in (name, "stderr")]
    table = _titled("Estimates", ("run", *headings, *scores.values(), "converged"), "run")
    for run, fit in zip(names, fits, strict=True):
        if fit is None:
            _add(table, run)
            continue
        cells = [cell for name in fitted for cell in (value_cells(fit, name) if name in fit.names else ("", ""))]
        cells += [f"{fit[field]:z.2f}" if math.isfinite(fit[field] or math.nan) else "" for field in scores]
        _add(table, run, *cells, "yes" if fit.converged else "no")
    return table


def _moments(result: Result, times: dict[int, str]) -> Table:
    table = _table(result, "Moments", "state", "mean", "stderr", "std")
    spreads = result.std
    for k in times:
        for i, state in enumerate(result.states):
            _add(table, times[k], state, *moment_cells(result.mean[k, i], result.mean_stderr[k, i], spreads[k, i]))
    return table


def _quantiles(result: Result, times: dict[int, str]) -> Table:
    assert result.quantile_levels is not None and result.quantiles is not None
    assert result.quantile_stderr is not None
    table = _table(result, "Quantiles", "state", *(f"{100 * level:.10g}%" for level in result.quantile_levels))
    for k in times:
        for i, state in enumerate(result.states):
            error = float(np.median(result.quantile_stderr[k, :, i]))
            _add(table, times[k], state, *(number(value, error) for value in result.quantiles[k, :, i]))
    return table


def _expectations(result: Result, times: dict[int, str]) -> Table:
    table = _table(result, "Expectations", "name", "value", "stderr", "std")
    for name, estimate in result.expectations.items():
        for k in times:
            _add(table, times[k], name, *expectation_cells(estimate, k))
    return table


def _shortfalls(result: Result, times: dict[int, str]) -> Table:
    assert result.quantile_levels is not None
    table = _table(result, "Tails", "name", "level", "quantile", "stderr", "mean below", "mean above")
    shown = list(times)[::-1][
        :: math.ceil(len(times) * len(result.expectations) * len(result.quantile_levels) / _MOST_ROWS)
    ]
    for (name, one), k in product(result.expectations.items(), shown[::-1]):
        columns = (one[field][k] for field in ("quantiles", "quantile_stderr", "mean_below", "mean_above"))
        for level, quantile, error, *means in zip(result.quantile_levels, *columns, strict=True):
            cells = *estimate_cells(quantile, error), *(number(mean, max(error, one.stderr[k])) for mean in means)
            _add(table, times[k], name, f"{100 * level:.10g}%", *cells)
    return table


def _events(result: Result, times: dict[int, str]) -> Table:
    table = _table(result, "Events", "name", "probability", "stderr", "count", "stderr")
    uncounted = result.diagnostics.get("counted_once", [])
    for name, event in result.events.items():
        for k in times:
            chance = estimate_cells(event.probability[k], event.probability_stderr[k])
            count = () if name in uncounted else estimate_cells(event.count[k], event.count_stderr[k])
            _add(table, times[k], name, *chance, *count)
    if result.survival is not None and result.survival[-1] < 1:
        table.caption = f"Still moving at the last time: {100 * result.survival[-1]:.4g}%"
        table.caption_justify = "left"
    return table


def _residuals(result: Result) -> Table:
    table = _titled("Residuals", RESIDUAL_HEADINGS, RESIDUAL_HEADINGS[0])
    for row in islice(residual_rows(result), _MOST_ROWS):
        _add(table, *row)
    return table


def _table(result: Result | None, title: str, name: str, *figures: str) -> Table:
    return _titled(title, ("date" if result and result.time_axis else "time", name, *figures), name)


def _titled(title: str, headings: tuple[str, ...], name: str) -> Table:
    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, show_edge=False)
    for heading in headings:
        table.add_column(heading, justify="left" if heading == name else "right", no_wrap=True)
    return table


def _add(table: Table, *cells: str) -> None:
    table.add_row(*map(Text, cells))
