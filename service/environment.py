"""Variables that other software leaves in the environment, and that are not meant for us."""

import os
import re

_FOREIGN = re.compile(
    r"(CELERY|KOMBU|(?i:PROMETHEUS))_.*"
    # Celery reads these too.
    r"|C_FAKEFORK|DJANGO_SETTINGS_MODULE|FORKED_BY_MULTIPROCESSING|REMAP_SIGTERM"
    r"|WEB_CONCURRENCY|MPLBACKEND|NUMBA_DISABLE_JIT"
    # Kubernetes, for a Service whose name begins with ours.
    r"|PROXFLOW_(\w+_)?(SERVICE_(HOST|PORT\w*)|PORT_\d+_(TCP|UDP|SCTP)\w*)"
)
_LINKED_PORT = re.compile(r"PROXFLOW_(\w+_)?PORT=(tcp|udp|sctp)://")


def forget_foreign_variables() -> None:
    """Our libraries would obey them ahead of our own settings. Call it before those are imported."""
    for name, value in list(os.environ.items()):
        if _FOREIGN.fullmatch(name) or _LINKED_PORT.match(f"{name}={value}"):
            del os.environ[name]
