"""A result as a notebook shows it: the warnings, any estimates, then the figures at a few output times."""

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from proxflow.outputs.fit_wording import fit_line, fit_table
from proxflow.outputs.formats.study_text import study_tables
from proxflow.outputs.solution import Solution
from proxflow.outputs.wording import (
    RESIDUAL_HEADINGS,
    estimate_cells,
    expectation_cells,
    footnote,
    likelihood_line,
    moment_cells,
    output_labels,
    residual_rows,
)

_MOST_ROWS = 24
_WARNING = "border-left: 3px solid #c2570c; padding-left: 8px"


def write_html(result: Solution) -> str:
    count, particles, size = result.points.shape
    each = max(size, len(result.expectations) + len(result.events))
    times = np.unique(np.linspace(count - 1, 0, np.clip(_MOST_ROWS // each, 1, count)).round().astype(int)).tolist()
    parts = [f"<p><b>proxflow result</b> (states: {size}, output times: {count:,}, points: {particles:,})</p>"]
    parts += [f'<p style="{_WARNING}"><b>{escape(one.code)}</b> {escape(one.message)}</p>' for one in result.warnings]
    if result.fit:
        parts.append(_table(*fit_table(result.fit), most=len(result.fit.names)))
        parts.append(f"<p>{escape(fit_line(result.fit))}</p>")
    when = "date" if result.time_axis else "time"
    parts.append(_table((when, "state", "mean", "stderr", "std"), list(_moments(result, times))))
    parts.append(_table((when, "of", "value", "stderr", "std"), list(_estimates(result, times))))
    studies = list(study_tables(result, times))
    parts += [_table(headings, rows) for _, headings, rows in studies]
    each = max([each, *(len(rows) for _, _, rows in studies)])
    parts.append(_table(RESIDUAL_HEADINGS, list(residual_rows(result))))
    shortened = "This is a part: to_pandas() has it all." if len(times) < count or each > _MOST_ROWS else ""
    parts.append(f"<p><small>{escape(' '.join([likelihood_line(result), footnote(result), shortened]))}</small></p>")
    # The classes keep MathJax from reading a user's $a$ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _moments(result: Solution, times: list[int]) -> Iterator[Sequence[str]]:
    labels = output_labels(result)
    for k in times:
        for name, *figures in zip(result.states, result.mean[k], result.mean_stderr[k], result.std[k], strict=True):
            yield labels[k], name, *moment_cells(*figures)


def _estimates(result: Solution, times: list[int]) -> Iterator[Sequence[str]]:
    labels = output_labels(result)
    for k in times:
        time = labels[k]
        yield from ((time, name, *expectation_cells(one, k)) for name, one in result.expectations.items())
        for name, one in result.events.items():
            yield time, f"chance of {name}", *estimate_cells(one.probability[k], one.probability_stderr[k]), ""


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], most: int = _MOST_ROWS) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr><td>" + "</td><td>".join(map(escape, row)) + "</td></tr>" for row in rows[:most])
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if rows else ""
