"""One visit to the stepping kernels: a stretch of steps for all the blocks of an ensemble."""

from collections.abc import Callable
from functools import partial

import numpy as np

from proxflow.common.arrays import Array
from proxflow.common.run import Run
from proxflow.kernels import fields, machine, moments, stepping
from proxflow.kernels.machine import Noise, Stretch
from proxflow.paths.stepper import Stepper

THREAD_WORK = 4e6
"""In instructions times paths. Under this, waking a thread costs more than it saves."""
_BACKGROUND_GROUPS = 4
"""A thread that works beside Python must wait for its turn between two groups."""


class Round:
    """The inputs and the outputs of one call of the kernels.

    The `stretch` has the inputs of the scalars in the place of their values, and `field` is a view of those. With no
    `work`, one kernel takes both the steps and the mean field.
    """

    def __init__(
        self,
        stepper: Stepper,
        noise: Noise,
        stretch: Stretch,
        field: Array,
        tasks: Array,
        instants: int,
        work: float | None,
    ) -> None:
        self._stepper = stepper
        self._noise = noise
        self._tasks = tasks
        self._work = work
        self.stretch = stretch if work is None else stretch._replace(values=stepper.scalars(stretch.values))
        self.fields = field
        self.totals = moments.new_totals(len(tasks), instants, stepper.system.dimension)
        self.logs = np.zeros((len(tasks), machine.STATES + 2 * stepper.rows))

    def move(self, state: Array, weights: Array, run: Run) -> None:
        if self._work is not None:
            run.map(partial(self._move_group, state, weights), self._groups(len(self._tasks)))
            return
        stepper = self._stepper
        field = self._stepper.system.mean_field
        assert field and field.averages
        routines = field.averages, stepper.scalars.routine()
        fields.advance(stepper.machine, self._noise, self.stretch, state, weights, routines, self.totals, self.logs)

    def begin(self, state: Array, weights: Array, run: Run) -> Callable[[], object]:
        """Moves them in the background, and returns what finishes that."""
        return run.begin(partial(self._move_group, state, weights), self._groups(_BACKGROUND_GROUPS))

    def _move_group(self, state: Array, weights: Array, some: slice) -> None:
        if machine.FAULT not in self.logs[:, machine.ENDING]:  # Each would meet an endless event, and take as long.
            parts = self._tasks[some], self.totals[some], self.logs[some]
            stepping.advance(self._stepper.machine, self._noise, self.stretch, state, weights, *parts)

    def _groups(self, most: int) -> list[slice]:
        """Tasks for one call of the kernel each. They are a power of two, so that threads get equal shares."""
        tasks = len(self._tasks)
        worth = int((self._work or 0) / THREAD_WORK)
        count = min(1 << max(worth.bit_length() - 1, 0), tasks, most)
        return [slice(tasks * group // count, tasks * (group + 1) // count) for group in range(count)]
