"""The `proxflow` command, and `python -m proxflow`."""

import atexit
import gc
import sys
from importlib import import_module

from proxflow.installation import service_folder


def main() -> None:
    # First on the path, since the user's own `service` and `worker` may be on it too.
    sys.path.insert(0, str(service_folder()))
    # The collector's last pass over Numba and Matplotlib would only delay the exit.
    atexit.register(gc.freeze)
    import_module("service.cli").main()


if __name__ == "__main__":
    main()
