"""The subcommands. Each imports only what it needs, so that `--help` is quick."""

import socket
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from service.cli.compare_command import compare
from service.cli.examples import examples
from service.cli.run_command import run
from service.launcher.listening import listen
from service.settings import Settings, StartupError, load_settings, warn_of_unknown_variables
from worker.logs import start_logging

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Host = Annotated[str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")]
Port = Annotated[int | None, typer.Option(help="The port; 0 takes a free one.", show_default="8000")]
Workers = Annotated[int | None, typer.Option(help="Jobs to run at once.", show_default="one for each core")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"proxflow {version('proxflow')}")
        raise typer.Exit


@app.callback()
def _proxflow(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Propagates probability densities through stochastic differential equations.

    Settings come from PROXFLOW_* variables, and a flag overrides the variable of its name.
    """


@app.command()
def serve(
    host: Host = None,
    port: Port = None,
    workers: Workers = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Where the embedded server keeps jobs.", show_default=".proxflow")
    ] = None,
) -> None:
    """Run the API and the workers, with a Valkey or Redis server of its own unless PROXFLOW_REDIS_URL is set."""
    settings = _begin("serve", host=host, port=port, workers=workers, data_dir=data_dir)
    from service.launcher.supervisor import supervise

    supervise(settings)


@app.command()
def api(host: Host = None, port: Port = None, fd: Annotated[int | None, typer.Option(hidden=True)] = None) -> None:
    """Run the API alone, against PROXFLOW_REDIS_URL."""
    settings = _begin("api", host=host, port=port)
    listener = listen(settings) if fd is None else socket.socket(fileno=fd)
    from service.launcher.server import run_api

    run_api(settings, listener)


@app.command()
def worker(workers: Workers = None) -> None:
    """Run a Celery worker alone, against PROXFLOW_REDIS_URL."""
    _begin("worker", workers=workers)
    from worker.main import run_worker

    raise typer.Exit(run_worker())


app.command()(run)
app.command()(compare)
app.command()(examples)


def _begin(role: str, **flags: Any) -> Settings:
    if find_spec("fcntl") is None:
        raise StartupError(
            f"`proxflow {role}` needs Linux or macOS. On Windows, run it in WSL or Docker. "
            "The library, the client and `proxflow run` work here."
        )
    settings = load_settings(**flags)
    start_logging(role, settings.log_level)
    warn_of_unknown_variables()
    if role != "serve" and settings.redis_url is None:
        raise StartupError(
            f"`proxflow {role}` needs PROXFLOW_REDIS_URL, such as redis://127.0.0.1:6379. "
            "`proxflow serve` runs everything with no Redis of your own."
        )
    return settings


def main() -> None:
    try:
        app(prog_name="proxflow")
    except StartupError as error:
        typer.echo(f"proxflow: {error}", err=True)
        sys.exit(2)
