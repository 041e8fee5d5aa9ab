"""What two workers must have in common to share a job, since one replays what the other has begun."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

from llvmlite.binding import get_host_cpu_name

import api_schemas
import proxflow


@cache
def release() -> str:
    """A digest of the solver's source, its libraries and the kind of processor. Many commits share a version."""
    digest = hashlib.sha256(" ".join([get_host_cpu_name(), *map(version, ("numpy", "scipy", "numba"))]).encode())
    for package in (proxflow, api_schemas):
        for source in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
