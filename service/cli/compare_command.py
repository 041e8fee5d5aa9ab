"""`proxflow compare`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from api_schemas.comparison import Comparison
    from proxflow.result import Result


def compare(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="A result saved as .npz, or a job's id.")],
    other: Annotated[
        str, typer.Option("--with", metavar="OTHER", help="Another such, or a .csv with a column for each state.")
    ],
    time: Annotated[str | None, typer.Option(help="An output time or date.", show_default="the last")] = None,
    states: Annotated[str | None, typer.Option(metavar="A,B", help="Compare only these.")] = None,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="The jobs' service.", show_default="PROXFLOW_URL")
    ] = None,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="The CSV's decimal mark: point or comma.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Compare a result's law with another's, or with observed points. Exit codes are those of `run`."""
    from proxflow.errors import ProxflowError
    from service.api.choices import plot_choices, read_time
    from service.cli.run_command.steps import exit_code

    try:
        own = _open(result, url)
        names = plot_choices(states, None)["states"]
        is_csv = Path(other).suffix.lower() in (".csv", ".tsv", ".txt")
        second, names = _points(other, own, names, decimal) if is_csv else (_open(other, url), names)
        found = own.compare(second, time=None if time is None else read_time(time, "time"), states=names)
    except ProxflowError as error:
        typer.echo(f"error ({error.code}): {error.detail}", err=True)
        raise typer.Exit(exit_code(error)) from None
    rows = (f"{name:20} {text}" for name, text in _rows(found))
    typer.echo(found.model_dump_json() if as_json else "\n".join(rows))
    for warning in found.warnings:
        typer.echo(f"warning ({warning.code}): {warning.message}", err=True)


def _open(name: str, url: str | None) -> "Result":
    import proxflow
    from service.cli.run_command.request_file import read_bytes

    if Path(name).suffix.lower() == ".npz":
        return proxflow.Result.from_npz(read_bytes(name))
    if Path(name).suffix or Path(name).exists():
        raise proxflow.RequestError(f"{name} is not a result saved as .npz. `proxflow run -o NAME.npz` makes one.")
    with proxflow.Client(url) as client:
        return client.result(name)


def _points(file: str, own: "Result", names: list[str] | None, decimal: str | None) -> tuple[Any, list[str]]:
    """With the states that they are of."""
    from proxflow.errors import RequestError
    from service.cli.run_command.request_file import read_bytes
    from service.cli.series.data import read_points

    data = read_bytes(file)
    names = names or [own.states[column] for column in own.density_columns]
    try:
        return read_points(data, names, decimal), names
    except RequestError as error:
        raise RequestError(f"{file}: {error.detail}") from None


def _rows(found: "Comparison") -> Iterator[tuple[str, str]]:
    from api_schemas.comparison import COVERED

    yield "compared", f"{', '.join(found.states)} at t = {found.time:.14g}"
    yield "points", " and ".join(f"{size:,}" for size in found.sizes)
    for name in ("wasserstein", "wasserstein_floor", "p_value", "kl", "kl_stderr", "log_score"):
        if (value := getattr(found, name)) is not None:
            yield name, f"{value:.4g}"
    yield from ((f"crps {name}", f"{value:.4g}") for name, value in zip(found.states, found.crps or (), strict=False))
    for share, value in zip(COVERED, found.coverage or (), strict=False):
        yield f"coverage of {share:.0%}", f"{value:.1%}"
