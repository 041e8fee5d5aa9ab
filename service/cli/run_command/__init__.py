"""`proxflow run`: its arguments. The work is imported late, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A request as JSON, or - for standard input.")],
    output: Annotated[
        list[str] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            help="Save the result as .json or .npz, or its points as .csv. - is JSON on standard output. Repeatable.",
        ),
    ] = None,
    summary: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Save the statistics, with a row for each time.")
    ] = None,
    plot: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]PNG",
            help="Save a plot: cloud (the default), marginals, moments (fan chart), events or timings. Repeatable.",
        ),
    ] = None,
    url: Annotated[
        str | None,
        typer.Option(
            "--url",
            metavar="URL",
            help="Run on this service, with the key in PROXFLOW_API_KEY, not in process.",
        ),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> None:
    """Solve one request and print its moments.

    Exit codes: 0 solved, 1 could not be solved or saved, 2 bad request, 3 service trouble, 130 interrupted.
    """
    from service.cli.run_command.steps import execute

    raise typer.Exit(execute(file, output or [], summary, plot or [], url, quiet))
