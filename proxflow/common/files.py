"""The names of a user's files, and writing one whole or not at all."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path


def write_whole(path: Path, pieces: Iterable[bytes]) -> None:
    """Writes through a draft, so that a full disk or Ctrl-C leaves an earlier file as it was."""
    final = path.resolve()
    draft = final.with_name(f".proxflow-{secrets.token_hex(4)}.part")
    try:
        with draft.open("wb") as file:
            file.writelines(pieces)
        draft.replace(final)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def expanded(name: str | os.PathLike[str]) -> Path:
    """A shell leaves the tilde of `moments=~/fan.png` or `--inputs=~/rain.csv` as it is."""
    return Path(os.path.expanduser(name))  # noqa: PTH111  Path's own raises for an unknown user.
