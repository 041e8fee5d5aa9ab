"""`proxflow examples`."""

from typing import Annotated

import typer

from api_schemas.base import shorten, suggest


def examples(name: Annotated[str | None, typer.Argument(help="Print this one as JSON.")] = None) -> None:
    """List the ready requests, or print one. `proxflow run NAME` runs it."""
    from proxflow.examples import DESCRIPTIONS, example_text

    if name is None:
        width = max(map(len, DESCRIPTIONS))
        typer.echo("\n".join(f"{name:{width}}  {line}" for name, line in DESCRIPTIONS.items()))
    elif name in DESCRIPTIONS:
        typer.echo(example_text(name), nl=False)
    else:
        hint = suggest(name, DESCRIPTIONS) or " `proxflow examples` lists them."
        typer.echo(f"There is no example '{shorten(name)}'.{hint}", err=True)
        raise typer.Exit(2)
