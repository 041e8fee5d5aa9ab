"""What the stepping kernel knows of paths that it could not move on."""

import numpy as np

from proxflow.common.arrays import Array
from proxflow.errors import DivergedError, SolveError
from proxflow.kernels import machine


class PathError(DivergedError):
    """Some `paths` of `count` failed, the first of them at `time`, in the step with this `index`.

    `before` and `after` are that path's rows around its last try. `stalled` is whether its substeps shrank to nothing.
    """

    def __init__(self, log: Array, first: int, paths: Array, count: int) -> None:
        self.count = count
        self.index = first + int(log[machine.STEP])
        self.time = float(log[machine.TIME])
        self.paths = paths
        self.before, self.after = np.split(log[machine.STATES :], 2)
        self.stalled = bool(log[machine.ENDING] == machine.STALLED)
        super().__init__(f"A path stopped being finite at t = {self.time:.6g}.")


class BudgetError(PathError):
    """The paths asked for more substeps than they were allowed."""


class EventError(SolveError):
    """An event cannot go on. `cause` is a `Fault`'s, or zero for a trigger that is not finite."""

    code = "event_failed"

    def __init__(self, cause: float, time: float, before: Array, after: Array) -> None:
        self.cause = int(cause)
        self.time = float(time)
        self.before = before
        self.after = after
        super().__init__(f"An event failed at t = {time:.6g}.")


def check_logs(logs: Array, first: int, count: int) -> None:
    """Raises for the earliest failure in the logs of a stretch that begins with step `first`, of `count` paths."""
    endings = logs[:, machine.ENDING]
    if not endings.any():
        return
    for log in logs[endings == machine.FAULT][:1]:
        raise EventError(log[machine.CAUSE], log[machine.TIME], *np.split(log[machine.STATES :], 2))
    for kind, chosen in (
        (PathError, np.isin(endings, (machine.NOT_FINITE, machine.STALLED))),
        (BudgetError, endings > 0),
    ):
        if chosen.any():
            failed = logs[chosen][np.argsort(logs[chosen, machine.TIME], kind="stable")]
            # The lanes that fill the last block are copies of the last path.
            raise kind(failed[0], first, np.minimum(failed[:, machine.PATH], count - 1).astype(np.int64), count)
