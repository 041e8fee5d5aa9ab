"""`proxflow run`: its arguments. The work is imported late, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="A request as JSON or YAML, an example's name, or - for standard input."),
    ],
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
    estimates: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Save a fit's estimates, with a row for each parameter.")
    ] = None,
    draws: Annotated[Path | None, typer.Option(metavar="CSV", help="Save the draws of a fit's posterior.")] = None,
    plot: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[KIND=]FILE",
            help="Save a plot as .png, .svg or .pdf: cloud (the default), density, marginals, moments (fan chart), "
            "residuals, events, examples, recorded, regions, entropy, free_energy, fit or timings. Choose states and "
            "times as in density:x,y@1,2=FILE. Repeatable.",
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
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="PATH=VALUE", help="Change a field, as in model.parameters.k=2. Repeatable."),
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option("--sweep", metavar="PATH=A,B,C", help="Run once for each value. Repeat it for every combination."),
    ] = None,
    common_noise: Annotated[
        bool, typer.Option("--common-noise", help="Give every run of a sweep the same noise.")
    ] = False,
    inputs: Annotated[
        list[str] | None,
        typer.Option(metavar="CSV", help="A time column, and a column for each of the model's inputs. Repeatable."),
    ] = None,
    table: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=CSV",
            help="A table of the model, as columns or a matrix. NAME(A,B)=CSV names its arguments. Repeatable.",
        ),
    ] = None,
    observations: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[SENSOR=]CSV",
            help="A time column, and a column for each quantity that a sensor measures or knows. Once for each sensor.",
        ),
    ] = None,
    observed: Annotated[
        list[str] | None,
        typer.Option(metavar="[SENSOR=]NAME", help="The column of each measured quantity, in order. Repeatable."),
    ] = None,
    series: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Split the CSV files by this column, into the series of one fit."),
    ] = None,
    time_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The CSV's time column, if that is not plain, or DATE+CLOCK.")
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Sets time_unit: second, minute, hour, day, week or year.")
    ] = None,
    time_origin: Annotated[
        str | None, typer.Option(metavar="DATE", help="Sets time_origin, the date at which t is 0.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="The CSV's decimal mark, if that is not plain: point or comma.")
    ] = None,
) -> None:
    """Solve one request, or a sweep of it, and print its moments and any estimates.

    Exit codes: 0 solved, 1 could not be solved or saved, 2 bad request, 3 service trouble, 130 interrupted.
    """
    from service.cli.run_command.sources import Sources
    from service.cli.run_command.steps import execute
    from service.cli.run_command.sweep import Sweep
    from service.cli.series.reader import Reading

    reading = Reading(time_column, decimal, series=series)
    sources = Sources(
        file,
        changes or [],
        inputs or [],
        observations or [],
        observed or [],
        reading,
        time_unit,
        time_origin,
        table or [],
    )
    sweep = Sweep(sweeps or [], common_noise)
    raise typer.Exit(
        execute(
            sources, sweep, output or [], {"summary": summary, "fit": estimates, "draws": draws}, plot or [], url, quiet
        )
    )
