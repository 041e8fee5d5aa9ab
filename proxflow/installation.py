"""Where this installation's other packages are. Importing it makes sure that `api_schemas` is ours."""

from importlib.util import find_spec
from pathlib import Path

_PACKAGE = Path(__file__).parent


def service_folder() -> Path:
    """The folder that holds `service` and `worker`: a private one in a wheel, or else the checkout."""
    return _PACKAGE / "_private" if (_PACKAGE / "_private").is_dir() else _PACKAGE.parent


def _check_schemas() -> None:
    found = find_spec("api_schemas")
    origin = Path(found.origin) if found and found.origin else None
    if origin and origin.is_file() and not origin.with_name("problem_types.py").exists():
        raise ImportError(
            f"proxflow needs its own package `api_schemas`, which {origin} hides. "
            "Rename that module, or move it into a package of yours.",
            name="api_schemas",
        )


_check_schemas()
